// Whatever a page starts is tied to an AbortSignal, and ends with it.

export function onEnd(life, cleanUp) {
  if (life.aborted) cleanUp();
  else life.addEventListener("abort", cleanUp, { once: true });
}

export function every(life, seconds, work) {
  const timer = setInterval(() => document.hidden || work(), seconds * 1000);
  onEnd(life, () => clearInterval(timer));
}

/** A function that returns a new lifetime within `life`, and ends the one it returned before. */
export function successive(life) {
  let current;
  onEnd(life, () => current?.abort());
  return () => {
    current?.abort();
    current = new AbortController();
    if (life.aborted) current.abort();
    return current.signal;
  };
}

/** `work` runs once the calls have paused. */
export function settled(life, work, milliseconds = 200) {
  let timer;
  onEnd(life, () => clearTimeout(timer));
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, milliseconds);
  };
}
