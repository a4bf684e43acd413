// Values as text, by Phoebus's rules, and typed text as values.

export const Format = {
  DEFAULT: 0,
  DECIMAL: 1,
  EXPONENTIAL: 2,
  ENGINEERING: 3,
  HEX: 4,
  COMPACT: 5,
  STRING: 6,
  BINARY: 10,
  SIGNIFICANT: 11,
};
const SHOWN_ELEMENTS = 20;

export const isArray = (state) => ArrayBuffer.isView(state.value);
export const isNumber = (state) => !isArray(state) && !state.vtype.startsWith("VString");

export function formatValue(state, { format = Format.DEFAULT, precision = -1, units = true } = {}) {
  const asText = format === Format.DEFAULT || format === Format.STRING;
  if (state.vtype.startsWith("VString") || (state.vtype === "VEnum" && asText)) return state.text;
  if (isArray(state) && format === Format.STRING) {
    return new TextDecoder().decode(Uint8Array.from(state.value)).split("\0")[0];
  }
  const one = (value) => formatNumber(value, format, precision < 0 ? (state.precision ?? 0) : precision);
  const more = state.value.length > SHOWN_ELEMENTS ? ", …" : "";
  const text = isArray(state)
    ? `[${Array.from(state.value.slice(0, SHOWN_ELEMENTS), one).join(", ")}${more}]`
    : one(state.value);
  return units && state.units ? `${text} ${state.units}` : text;
}

/** Where no screen has chosen a format: bytes are text, and a small number keeps its digits. */
export function plainValue(state) {
  if (state.vtype === "VByteArray") return formatValue(state, { format: Format.STRING });
  const tiny = !isArray(state) && state.value !== 0 && Math.abs(state.value) < 1e-4;
  return formatValue(state, tiny ? { format: Format.EXPONENTIAL, precision: 2 } : {});
}

export function formatNumber(value, format, precision) {
  if (!Number.isFinite(value)) return String(value);
  const digits = Math.min(Math.max(precision, 0), 20);
  const size = Math.abs(value);
  const whole = (base) =>
    BigInt.asUintN(32, BigInt(Math.trunc(value)))
      .toString(base)
      .padStart(digits, "0");
  switch (format) {
    case Format.EXPONENTIAL:
      return value.toExponential(digits).replace(/e\+?/, "E");
    case Format.ENGINEERING: {
      const exponent = size ? 3 * Math.floor(Math.log10(size) / 3) : 0;
      return `${(value / 10 ** exponent).toFixed(digits)}E${exponent}`;
    }
    case Format.HEX:
      return `0x${whole(16).toUpperCase()}`;
    case Format.BINARY:
      return `0b${whole(2)}`;
    case Format.COMPACT:
      return formatNumber(
        value,
        size === 0 || (size >= 1e-4 && size <= 1e4) ? Format.DECIMAL : Format.EXPONENTIAL,
        digits,
      );
    case Format.SIGNIFICANT:
      return value.toPrecision(digits || 1);
    default:
      return value.toFixed(digits).replace(/^-(?=[0.]*$)/, "");
  }
}

/** Six significant digits, for a number that has no PV behind it. */
export function shortNumber(value) {
  if (value == null || Number.isNaN(value)) return "–";
  const rounded = Number(value.toPrecision(6));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e9)
    ? rounded.toExponential().replace(/e\+?/, "E")
    : String(Number.isInteger(value) ? value : rounded);
}

/** What to write for typed text. The server checks it, and says what is wrong. */
export function typedValue(text, state, format) {
  if (state.vtype === "VString" || state.vtype === "VByteArray") return text;
  let bare = text.trim();
  if (state.units && bare.endsWith(state.units)) bare = bare.slice(0, -state.units.length).trim();
  if (format === Format.HEX && /^[0-9a-f]+$/i.test(bare)) return `0x${bare}`;
  if (format === Format.BINARY && /^(0b)?[01]+$/.test(bare)) return parseInt(bare.replace("0b", ""), 2);
  return bare;
}

export const alarmText = (state) =>
  !state.connected ? "Disconnected" : state.severity === "NONE" ? "OK" : `${state.severity} ${state.status}`;
