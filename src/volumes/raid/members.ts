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

/**
 * The first of those with the highest count. There must be one. Linux also counts down, so a member that was dropped can
 * tie with those that went on. Then the one that knows of more `losses` is right.
 */
export function newestOf<T>(
  items: T[],
  countOf: (item: T) => number,
  lossesOf: (item: T) => number = () => 0,
): T {
  return items.reduce((best, item) =>
    (countOf(item) - countOf(best) || lossesOf(item) - lossesOf(best)) > 0 ? item : best,
  );
}
