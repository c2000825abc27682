import { VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';

/** Asks for a passphrase on the terminal, showing nothing of it. */
export async function askKey(image: string): Promise<string> {
  const { createInterface } = await import('node:readline');
  // With no output stream, readline edits the line and echoes nothing.
  const lines = createInterface({ input: process.stdin, terminal: true, historySize: 0 });
  process.stderr.write(`Passphrase for ${image}: `);
  try {
    return await new Promise<string>((resolve, reject) => {
      lines
        .once('line', resolve)
        .once('close', () => reject(new VdmountError('ECANCELED', 'no passphrase was given')));
    });
  } finally {
    lines.close();
    process.stderr.write('\n');
  }
}

/** Only a yes that is typed on a terminal counts. */
export async function askToReplace(path: string, size: number, signal: AbortSignal): Promise<boolean> {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return false;
  const { createInterface } = await import('node:readline');
  signal.throwIfAborted();
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  process.stderr.write(`Replace ${printable(path)} (${formatSize(size)})? [y/N] `);
  const answer = await new Promise<string>((resolve) =>
    lines.once('line', resolve).once('close', () => resolve('')),
  );
  lines.close();
  signal.throwIfAborted();
  return /^y(es)?$/i.test(answer.trim());
}
