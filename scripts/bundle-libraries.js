// Makes one CommonJS module of each npm library that the bundle uses, and gathers their licences.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

function licenceOf(folder) {
  const { name, version, license, author } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const texts = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|copying|notice)/i.test(file))
    .map((file) => readFileSync(join(folder, file), 'utf8').trim());
  const notice = texts.join('\n\n') || `By ${author?.name ?? author}. The package holds no licence text.`;
  return `==== ${name} ${version} (${license}) ====\n\n${notice}\n`;
}

/** Returns the code for each of `names`, and the licences of every package that went into them. */
export async function bundleLibraries(names) {
  const sources = new Map();
  const packages = new Set();
  for (const name of names) {
    const { outputFiles, metafile } = await build({
      stdin: { contents: `module.exports = require(${JSON.stringify(name)});`, resolveDir: '.' },
      bundle: true,
      platform: 'node',
      supported: { 'dynamic-import': false },
      logOverride: { 'empty-import-meta': 'error' },
      preserveSymlinks: true,
      metafile: true,
      write: false,
    });
    sources.set(name, outputFiles[0].text);
    for (const path of Object.keys(metafile.inputs)) {
      const [folder] = /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path) ?? [];
      if (folder) packages.add(folder);
    }
  }
  return { sources, licences: [...packages].sort().map(licenceOf).join('\n') };
}
