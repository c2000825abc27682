// Loading code is most of a mount's start. So the command and the serving process are packed into few modules, by
// what is needed together, and those that every mount needs are stored compiled. They and the libraries that they
// use go into one archive: see bundle-loader.js. The other files in dist/ stay, for the API.
import { chmodSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { relative, resolve } from 'node:path';
import { build } from 'esbuild';
import { rollup } from 'rollup';
import { writeArchive } from './bundle-archive.js';
import { bundleLibraries } from './bundle-libraries.js';

const FOLDER = 'dist/bundle';
const ENTRIES = { vdmount: './dist/cli/main.js', daemon: './dist/daemon/process/daemon.js' };
/** How a module loads a library on first use without waiting. */
const LATE_REQUIRE = /createRequire\(import\.meta\.url\)\('([\w@][^']*)'\)/g;

/** Each takes these modules and what they import, unless an earlier one has it. The rest load on demand. */
const CHUNKS = {
  launch: ['daemon/process/launch', 'daemon/process/launcher', 'cli/names'],
  images: ['exports/index', 'open/session', 'formats/qcow2/index', 'formats/raw/index'],
  serving: [
    'daemon/process/stay-behind',
    'daemon/process/v8-tuning',
    'serve/fuse/shim/index',
    'exports/files',
    'exports/views/raw',
    'exports/views/vdi/index',
  ],
  writing: ['open/overlay/index', 'open/writable'],
  command: ['cli/program', 'cli/commands/mount', 'daemon/process/background'],
};

/** The command must load without the server's chunks, so what it shares with them goes into `common`. */
function assignChunks(infoOf) {
  const chunks = new Map();
  for (const [name, roots] of Object.entries(CHUNKS)) {
    const reached = new Set(roots.map((root) => resolve('dist', `${root}.js`)));
    for (const id of reached) {
      const earlier = chunks.get(id);
      if (!earlier) chunks.set(id, name);
      else if (name === 'command' && earlier !== 'launch') chunks.set(id, 'common');
      for (const imported of infoOf(id).importedIds) if (!infoOf(imported).isExternal) reached.add(imported);
    }
  }
  return chunks;
}

/** Returns our own modules, and the names of the libraries that they load. */
async function bundleSources() {
  const libraries = new Set();
  const built = await rollup({
    input: ENTRIES,
    treeshake: false,
    external(name) {
      const external = /^[^./]/.test(name);
      if (external && !isBuiltin(name)) libraries.add(name);
      return external;
    },
    onwarn({ code, message }) {
      // Within one file a cycle is harmless. Between files, one of them would run too soon.
      if (code !== 'CIRCULAR_DEPENDENCY') throw new Error(message);
    },
    plugins: [
      {
        name: 'paths as in dist',
        resolveImportMeta: (_, { moduleId }) =>
          `require('node:url').pathToFileURL(__dirname + '/${relative(FOLDER, moduleId)}').href`,
      },
      {
        name: 'libraries from the archive',
        transform: (code) =>
          code.replace(LATE_REQUIRE, (_, name) => {
            if (!isBuiltin(name)) libraries.add(name);
            return `require('${name}')`;
          }),
      },
    ],
  });
  let chunks;
  const { output } = await built.generate({
    format: 'cjs',
    dynamicImportInCjs: false,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
    generatedCode: 'es2015',
    hoistTransitiveImports: false,
    onlyExplicitManualChunks: true,
    manualChunks: (id, { getModuleInfo }) => (chunks ??= assignChunks(getModuleInfo)).get(id),
  });
  return { output, libraries: [...libraries].sort() };
}

/** The syntax is that of Node 12, so that even it gets as far as being refused by name. */
async function writeEntry(folder, name) {
  const outfile = `${folder}/${name}.cjs`;
  const contents = `import { runFromArchive } from './bundle-loader.js'; runFromArchive(__dirname, './${name}.cjs');`;
  await build({
    stdin: { contents, resolveDir: 'scripts' },
    banner: { js: '#!/usr/bin/env node' },
    bundle: true,
    platform: 'node',
    target: 'node12',
    outfile,
  });
  chmodSync(outfile, 0o755);
}

/**
 * `folder` must end in dist/bundle, since the code finds the shim from there.
 * Returns the folders of node_modules that the bundle still needs.
 */
export async function bundle(folder = FOLDER) {
  const { output, libraries } = await bundleSources();
  const { sources, outside, licences } = await bundleLibraries(libraries);
  const compiled = new Set();
  for (const { name, fileName, code, imports } of output) {
    sources.set(`./${fileName}`, code);
    if (!(name in CHUNKS) && name !== 'common') continue;
    compiled.add(`./${fileName}`);
    for (const imported of imports) compiled.add(imported);
  }
  for (const name of Object.keys(ENTRIES)) await writeEntry(folder, name);
  writeArchive(folder, sources, compiled);
  writeFileSync(`${folder}/LICENSES.txt`, licences);
  return outside;
}
