// Loading code is most of a mount's start: Node takes about a millisecond for each module, and as much for
// each 20 KB. So the command and the serving process are packed into few files, by what is needed together.
// They are CommonJS, which Node loads sooner. The other files in dist/ stay, for the API.
import { chmod } from 'node:fs/promises';
import { relative, resolve } from 'node:path';
import { rollup } from 'rollup';

const FOLDER = 'dist/bundle';

/** Each takes these modules and what they import, unless an earlier one has it. The rest load on demand. */
const CHUNKS = {
  launch: ['mount/process/launch', 'cli/names'],
  images: ['stack/open/layer', 'stack/session', 'formats/qcow2/index', 'formats/raw/index'],
  serving: [
    'mount/process/serve',
    'mount/logging/log',
    'mount/logging/destinations',
    'fuse/shim/index',
    'views/raw',
    'views/vdi/index',
  ],
  writing: ['stack/overlay/index', 'stack/open/writable'],
  command: ['cli/program', 'cli/commands/mount', 'mount/process/background'],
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

export async function bundle() {
  const built = await rollup({
    input: { vdmount: './dist/cli/main.js', daemon: './dist/mount/process/daemon.js' },
    treeshake: false,
    external: (name) => /^[^./]/.test(name),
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
    ],
  });
  let chunks;
  await built.write({
    dir: FOLDER,
    format: 'cjs',
    dynamicImportInCjs: false,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
    generatedCode: 'es2015',
    hoistTransitiveImports: false,
    onlyExplicitManualChunks: true,
    manualChunks: (id, { getModuleInfo }) => (chunks ??= assignChunks(getModuleInfo)).get(id),
  });
  await chmod(`${FOLDER}/vdmount.cjs`, 0o755);
}
