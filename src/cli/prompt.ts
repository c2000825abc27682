import { VdmountError } from '../base/error.js';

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
