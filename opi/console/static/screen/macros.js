// Phoebus's macros: $(NAME), ${NAME} and $(NAME=fallback). One that has no value stays as typed.

const INNERMOST = /(?<!\\)\$(?:\(([^()$=]+)(?:=([^()$]*))?\)|\{([^{}$=]+)(?:=([^{}$]*))?\})/g;
const MAX_ROUNDS = 10;
const MAX_LENGTH = 100_000;

/** `lookUp(name)` gives a value or undefined. */
export function expand(text, lookUp) {
  for (let round = 0; round < MAX_ROUNDS && text.includes("$") && text.length < MAX_LENGTH; round++) {
    const next = text.replace(
      INNERMOST,
      (whole, name, fallback, braced, bracedFallback) =>
        lookUp(name ?? braced) ?? fallback ?? bracedFallback ?? whole,
    );
    if (next === text) break;
    text = next;
  }
  return text.replaceAll("\\$", "$");
}
