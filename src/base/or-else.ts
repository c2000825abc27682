/** What `attempt` returns, or `fallback` if it throws. Only for where the cause of a failure makes no difference. */
export function orElse<T, F = undefined>(attempt: () => T, fallback?: F): T | F {
  try {
    return attempt();
  } catch {
    return fallback as F;
  }
}
