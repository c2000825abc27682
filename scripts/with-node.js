// Runs a command with another Node.js first on the PATH. The next build then makes the shim and the bundle for it.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { nodeRelease } from './node-release.js';

const [which, program, ...args] = process.argv.slice(2);
try {
  if (!program) throw new Error('usage: with-node.js lts|newest|VERSION|FOLDER COMMAND...');
  const env = { ...process.env, PATH: `${join(nodeRelease(which), 'bin')}:${process.env.PATH}` };
  spawnSync('node', ['-p', '`Node.js ${process.version}`'], {
    env,
    stdio: ['ignore', process.stderr, 'inherit'],
  });
  const { status, error } = spawnSync(program, args, { env, stdio: 'inherit' });
  if (error) throw error;
  process.exitCode = status ?? 1;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
