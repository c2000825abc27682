// Finding and running the 7-Zip program, for what no common library decodes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { invalidData } from '../../codecs/stream/method.js';
import { damaged, explain, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';

/** The names that distributions give it. Their builds differ in what they can read. */
const PROGRAMS = ['7zz', '7z', '7za'];
/** Where `spawn` looks if PATH is not set. */
const DEFAULT_PATH = '/usr/bin:/bin';
/** Its exit status for a bad archive. The others, such as for a signal or a lack of memory, say nothing of the data. */
const FATAL_ERROR = 2;

/** Those of its names that can be run, the best first. */
export async function installedPrograms(): Promise<string[]> {
  const folders = (process.env.PATH ?? DEFAULT_PATH).split(delimiter);
  const found = [];
  for (const program of PROGRAMS) {
    const tries = await Promise.allSettled(
      folders.map((folder) => access(join(folder, program), constants.X_OK)),
    );
    if (tries.some(({ status }) => status === 'fulfilled')) found.push(program);
  }
  return found;
}

function failure(complaint: string, status: number | null, what: string): Error {
  const said = printable(complaint.trim().split('\n').at(-1)!);
  if (status !== FATAL_ERROR || /allocate/i.test(complaint))
    return unsupported(`${what} needs 7-Zip, which did not finish: ${said || 'it was stopped'}`);
  if (/Unsupported Method/i.test(complaint))
    return unsupported(`${what} is unknown to the 7-Zip that is installed`);
  return /Data Error|Unexpected end/i.test(complaint) ? invalidData() : damaged(`7-Zip says: ${said}`);
}

/** An archive in an open file. */
interface ArchiveHandle {
  type: '7z' | 'dmg';
  descriptor: number;
  password?: string;
}

/** What `program` unpacks from an archive. `what` names the method in a sentence. */
export async function* extract(
  program: string,
  { type, descriptor, password = '' }: ArchiveHandle,
  what: string,
): AsyncIterable<Buffer> {
  const child = spawn(program, ['x', '-so', '-bd', `-t${type}`, '/proc/self/fd/3'], {
    stdio: ['pipe', 'pipe', 'pipe', descriptor],
    env: { PATH: process.env.PATH },
    // Ctrl-C is for us. Reads go on until the mount has ended.
    detached: true,
  });
  await once(child, 'spawn').catch((error: unknown) => {
    throw unsupported(`${what} needs ${program}, which did not run: ${explain(error).reason}`);
  });
  // With no terminal, it asks there. If it ends without asking, its status says why.
  child.stdin!.on('error', () => {}).end(`${password}\n`);
  const [closed, complaint] = [once(child, 'close'), text(child.stderr!).catch(() => '')];
  try {
    yield* child.stdout!;
    const [status] = (await closed) as [number | null];
    if (status !== 0) throw failure(await complaint, status, what);
  } finally {
    child.kill('SIGKILL');
  }
}
