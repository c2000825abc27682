// Asks a mount's servers whether they still have its files, when `status` wants to know or one has been in trouble.
import type { SourceContext } from '../source.js';
import type { Link } from './link.js';
import { perSession } from './shared.js';

/** Of an image with many segments, the first few speak for the rest. */
const MOST_PROBED = 8;

/** For each open file, what tells whether the cache holds all of it, so that it needs no server. */
const linksOf = perSession(({ health }) => {
  const links = new Map<Link, () => Promise<boolean>>();
  health.watch(async (asked) => {
    const troubled = [...links].filter(([link]) => link.isInTrouble);
    const chosen = [...new Map([...troubled, ...(asked ? links : [])])].slice(0, MOST_PROBED);
    // A server may take only one request at a time.
    const turns = new Map<Link['server'], Promise<void>>();
    for (const [link, isLocal] of chosen) {
      const probe = async (): Promise<void> => ((await isLocal()) ? link.forgetTrouble() : link.probe());
      turns.set(link.server, (turns.get(link.server) ?? Promise.resolve()).then(probe));
    }
    await Promise.all(turns.values());
  });
  return links;
});

/** Until `signal` aborts. */
export function watchLink(
  context: SourceContext,
  link: Link,
  signal: AbortSignal,
  isLocal: () => Promise<boolean>,
): void {
  if (!context.options.isMount || signal.aborted) return;
  linksOf(context).set(link, isLocal);
  signal.addEventListener('abort', () => {
    linksOf(context).delete(link);
    link.forgetTrouble();
  });
}
