// Node takes about a millisecond to load a module, and a mount needs over a hundred. So the command and the
// serving process each become one file, in which a module still runs only when it is first imported.
import { readFile } from 'node:fs/promises';
import { dirname, relative, resolve } from 'node:path';
import { build } from 'esbuild';

const ENTRIES = ['dist/cli/program.js', 'dist/mount/daemon.js'];
/** main.js uses it before the bundle has loaded, and both must see the same state. */
const SHARED = resolve('dist/mount/launch.js');

function plugin(entry) {
  const fromEntry = (path) => `./${relative(dirname(entry), path)}`;
  return {
    name: 'vdmount',
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /launch\.js$/ }, ({ path, resolveDir }) =>
        resolve(resolveDir, path) === SHARED ? { path: fromEntry(SHARED), external: true } : undefined,
      );
      // Packages and Node's own modules stay outside. An import would load them all at the start.
      onResolve({ filter: /^[^./]/ }, ({ path, namespace }) =>
        namespace === 'lazy' ? { path, external: true } : { path, namespace: 'lazy' },
      );
      onLoad({ filter: /./, namespace: 'lazy' }, ({ path }) => ({
        contents: `module.exports = require('${path}');`,
      }));
      onLoad({ filter: /\.js$/, namespace: 'file' }, async ({ path }) => {
        const own = `new URL('${fromEntry(path)}', import.meta.url).href`;
        return { contents: (await readFile(path, 'utf8')).replaceAll('import.meta.url', own) };
      });
    },
  };
}

/** Replaces each entry with its bundle. The other files stay, for the API. */
export async function bundle() {
  for (const entry of ENTRIES) {
    await build({
      ...{ entryPoints: [`./${entry}`], outfile: entry, allowOverwrite: true, bundle: true },
      ...{
        platform: 'node',
        format: 'esm',
        target: 'node20',
        minifyWhitespace: true,
        lineLimit: 200,
        plugins: [plugin(resolve(entry))],
        logLevel: 'warning',
      },
      banner: { js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);" },
    });
  }
}
