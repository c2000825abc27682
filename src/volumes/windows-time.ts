const MS_FROM_1601_TO_1970 = 11_644_473_600_000;

/** A FILETIME, which counts 100 ns from 1601, as ISO 8601 in UTC. */
export function windowsTimeText(ticks: bigint): string {
  return new Date(Number(ticks / 10_000n) - MS_FROM_1601_TO_1970).toISOString();
}
