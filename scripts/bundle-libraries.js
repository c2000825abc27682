// Makes one CommonJS module of each npm library that the bundle uses, and gathers their licences.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

function licenceOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const texts = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|copying|notice)/i.test(file))
    .map((file) => readFileSync(join(folder, file), 'utf8').trim());
  const notice = texts.join('\n\n') || 'The package holds no licence text.';
  return `==== ${name} ${version} (${license}) ====\n\n${notice}\n`;
}

/** A part of the AWS SDK that we load too stays one module, with one state, when another part loads it. */
function sharing(names) {
  const resolve = ({ path }) => (names.includes(path) ? { path, external: true } : undefined);
  return {
    name: 'shared libraries',
    setup: (build) => build.onResolve({ filter: /^@(aws-sdk|smithy)\// }, resolve),
  };
}

/**
 * Returns the code for each of `names`, and the licences of every package behind them. A library with compiled code
 * cannot run from the archive, so it has no entry in `sources`, and `outside` lists the folders that it needs.
 */
export async function bundleLibraries(names) {
  const sources = new Map();
  const packages = new Set();
  const outside = new Set();
  for (const name of names) {
    const { outputFiles, metafile } = await build({
      stdin: { contents: `module.exports = require(${JSON.stringify(name)});`, resolveDir: '.' },
      bundle: true,
      plugins: [sharing(names.filter((other) => other !== name))],
      platform: 'node',
      loader: { '.node': 'empty' },
      supported: { 'dynamic-import': false },
      logOverride: { 'empty-import-meta': 'error' },
      preserveSymlinks: true,
      metafile: true,
      write: false,
    });
    const paths = Object.keys(metafile.inputs);
    const folders = paths.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []);
    for (const folder of folders) packages.add(folder);
    if (paths.some((path) => path.endsWith('.node'))) for (const folder of folders) outside.add(folder);
    else sources.set(name, outputFiles[0].text);
  }
  return { sources, outside: [...outside], licences: [...packages].sort().map(licenceOf).join('\n') };
}
