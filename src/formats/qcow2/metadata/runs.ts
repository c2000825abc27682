export interface ClusterRun {
  first: number;
  count: number;
}

/** Cuts a list of cluster numbers wherever one does not follow the one before it. */
export function runsOf(clusters: Iterable<number>): ClusterRun[] {
  const runs: ClusterRun[] = [];
  let last: ClusterRun | undefined;
  for (const cluster of clusters) {
    if (last && last.first + last.count === cluster) last.count++;
    else runs.push((last = { first: cluster, count: 1 }));
  }
  return runs;
}

export function countOf(runs: ClusterRun[]): number {
  return runs.reduce((sum, { count }) => sum + count, 0);
}

/** Removes the first `most` clusters from `runs`, and returns them. */
export function takeFirst(runs: ClusterRun[], most: number): ClusterRun[] {
  let whole = 0;
  while (whole < runs.length && runs[whole]!.count <= most) most -= runs[whole++]!.count;
  const taken = runs.splice(0, whole);
  const [cut] = runs;
  if (!cut || most === 0) return taken;
  runs[0] = { first: cut.first + most, count: cut.count - most };
  return [...taken, { first: cut.first, count: most }];
}

export function clustersOfRuns(runs: ClusterRun[]): number[] {
  return runs.flatMap(({ first, count }) => Array.from({ length: count }, (_, index) => first + index));
}
