// Brings dist/ up to date: the modules, their declarations, the bundle and the native shim. Each step runs
// only if its sources have changed. Types are checked by `npm run typecheck`, not here.
// --prepare is for npm, which asks several times in one install, and maybe where there is no libfuse 3.
// --quick leaves out the declarations, which only a package needs.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ADDON_NAMES, addonPath, buildAddon } from '../native-shim/build.js';
import { reportUnbuilt } from '../native-shim/install.js';

/** The digest of the sources that each output was made from. It goes when dist/ does. */
const STAMPS = 'dist/.stamps.json';
const SETTINGS = ['tsconfig.json', 'package.json', 'scripts/build.js'];
const preparing = process.argv.includes('--prepare');
const require = createRequire(import.meta.url);

const filesIn = (folder, pattern) =>
  fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name))
    .sort();

const digestOf = (paths) =>
  paths
    .reduce((hash, path) => hash.update(path).update(fs.readFileSync(path)), createHash('sha1'))
    .digest('hex');

/** Runs `make` unless `output` is there, and was made from these very files, and for the same `node` if given. */
async function step(output, sources, make, node = '') {
  const digest = digestOf([...SETTINGS, ...sources]) + node;
  if (stamps[output] === digest && fs.existsSync(output)) return;
  delete stamps[output];
  // A build that is killed leaves no stamps, so the next one trusts nothing.
  fs.rmSync(STAMPS, { force: true });
  fs.mkdirSync(dirname(output), { recursive: true });
  await make();
  stamps[output] = digest;
}

const moduleOf = (source) => source.replace(/^src(.*)ts$/, 'dist$1js');

function compile(source) {
  const ts = require('typescript');
  const { options } = ts.convertCompilerOptionsFromJson(require('../tsconfig.json').compilerOptions, '.');
  const { outputText, diagnostics } = ts.transpileModule(fs.readFileSync(source, 'utf8'), {
    fileName: source,
    reportDiagnostics: true,
    compilerOptions: { ...options, module: ts.ModuleKind.ESNext },
  });
  const [problem] = diagnostics;
  if (problem) throw new Error(`${source}: ${ts.flattenDiagnosticMessageText(problem.messageText, '\n')}`);
  fs.writeFileSync(moduleOf(source), outputText);
}

/** Keeps only the declarations that the public API leads to. */
function declareTypes() {
  const tsc = require.resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--noCheck', '--emitDeclarationOnly'], { stdio: 'inherit' });
  const reached = new Set(['dist/index.d.ts']);
  for (const path of reached) {
    for (const [, name] of fs.readFileSync(path, 'utf8').matchAll(/['"](\.\.?\/[^'"]*)\.js['"]/g)) {
      reached.add(join(dirname(path), `${name}.d.ts`));
    }
  }
  for (const path of filesIn('dist', /\.d\.ts$/)) if (!reached.has(path)) fs.rmSync(path);
}

async function bundle() {
  fs.rmSync('dist/bundle', { recursive: true, force: true });
  await (await import('./bundle.js')).bundle();
}

async function build() {
  const sources = filesIn('src', /(?<!\.d)\.ts$/);
  const modules = new Set(sources.map(moduleOf));
  for (const path of filesIn('dist', /\.js$/)) if (!modules.has(path)) fs.rmSync(path);
  for (const source of sources) await step(moduleOf(source), [source], () => compile(source));
  if (!process.argv.includes('--quick')) await step('dist/index.d.ts', sources, declareTypes);
  const bundled = [...sources, ...filesIn('scripts', /^bundle/), 'package-lock.json'];
  await step('dist/bundle/vdmount.cjs', bundled, bundle, process.version);
  for (const name of ADDON_NAMES) {
    const make = () => buildAddon('dist', name);
    try {
      await step(addonPath('dist', name), filesIn('native-shim', /\.(c|h|js)$/), make, process.version);
    } catch (error) {
      if (!preparing) throw error;
      return reportUnbuilt(name);
    }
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
if (preparing && !fs.existsSync('node_modules/typescript')) installBuildTools();
fs.mkdirSync('dist', { recursive: true });
const stamps = fs.existsSync(STAMPS) ? JSON.parse(fs.readFileSync(STAMPS, 'utf8')) : {};
// With nothing to do it changes nothing, so that test runs can overlap.
await build().finally(() => fs.existsSync(STAMPS) || fs.writeFileSync(STAMPS, JSON.stringify(stamps)));
