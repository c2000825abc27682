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
