// Sorting members by what their metadata says.

export function groupBy<T, K>(items: T[], keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(item);
  }
  return groups;
}

/** The first of those with the highest count. There must be one. */
export const newestOf = <T>(items: T[], countOf: (item: T) => number): T =>
  items.reduce((best, item) => (countOf(item) > countOf(best) ? item : best));
