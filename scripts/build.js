// Compiles src/ and the native shim into dist/. Types are checked by `npm run typecheck`, not here.
// --prepare is for npm, which asks several times in one install, and maybe where there is no C compiler.
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildShim } from '../native-shim/build.js';

const SHIM = `dist/native/shim-${process.platform}-${process.arch}.node`;
const preparing = process.argv.includes('--prepare');

/** The shim is built last. Folders count too, for the files that have left them. */
function isUpToDate() {
  const within = (folder) => [
    folder,
    ...readdirSync(folder, { recursive: true }).map((name) => join(folder, name)),
  ];
  const sources = ['tsconfig.json', ...['src', 'native-shim', 'scripts'].flatMap(within)];
  return existsSync(SHIM) && sources.every((path) => statSync(path).mtimeMs < statSync(SHIM).mtimeMs);
}

/** Keeps only the declarations that the public API leads to. */
function prunePrivateTypes() {
  const reached = new Set(['dist/index.d.ts']);
  for (const path of reached) {
    for (const [, name] of readFileSync(path, 'utf8').matchAll(/['"](\.\.?\/[^'"]*)\.js['"]/g)) {
      reached.add(join(dirname(path), `${name}.d.ts`));
    }
  }
  for (const name of readdirSync('dist', { recursive: true })) {
    if (name.endsWith('.d.ts') && !reached.has(join('dist', name))) rmSync(join('dist', name));
  }
}

/** For `npm install -g GIT-URL`, npm passes -g on to the install that should have brought TypeScript. */
function installBuildTools() {
  const { npm_execpath: npm, npm_config_install_links: copies, _PACOTE_NO_PREPARE_: fromGit } = process.env;
  if (fromGit && copies !== 'true') {
    console.error(
      'vdmount: to install globally from git, npm needs --install-links; it would leave a dead link',
    );
    process.exit(1);
  }
  const flags = ['--global=false', '--prefix=.', '--include=dev', '--ignore-scripts', '--no-audit'];
  execFileSync(process.execPath, [npm, 'ci', ...flags], { stdio: ['ignore', 'ignore', 'inherit'] });
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
if (preparing && isUpToDate()) process.exit();
if (preparing && !existsSync('node_modules/typescript')) installBuildTools();
rmSync('dist', { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(process.execPath, [tsc, '--noCheck'], { stdio: 'inherit' });
// Units and links that were installed with this path still run it.
chmodSync('dist/cli/main.js', 0o755);
prunePrivateTypes();
await (await import('./bundle.js')).bundle();
try {
  buildShim(SHIM);
} catch (error) {
  if (!preparing) throw error;
  console.error('vdmount: the native shim was not built; "vdmount doctor" says what it needs');
}
