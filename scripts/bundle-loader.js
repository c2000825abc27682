// The start of dist/bundle/vdmount.cjs and daemon.cjs. All other code is in one archive, which stays open. So what
// a mount loads late is still the version that it started with, even after an upgrade or a removal.
//
// The archive holds the length of its index (four bytes), the index as JSON, and then each module's source
// followed by its bytecode. bundle-archive.js writes it.
import { openSync, readSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Script } from 'node:vm';

export const ARCHIVE = 'code.bin';
/** Bytecode serves only the Node that made it. Any other compiles the source. */
export const ENGINE = `${process.version} ${process.versions.v8} ${process.arch}`;

/** Runs the module `entry` of the archive in `folder`. */
export function runFromArchive(folder, entry) {
  const fd = openSync(`${folder}/${ARCHIVE}`, 'r');
  function read(offset, length) {
    const bytes = Buffer.allocUnsafe(length);
    if (readSync(fd, bytes, 0, length, offset) < length) throw new Error(`${folder}/${ARCHIVE} is cut short`);
    return bytes;
  }
  const indexLength = read(0, 4).readUInt32LE();
  const { engine, modules } = JSON.parse(read(4, indexLength).toString());
  const requireOutside = createRequire(`${folder}/`);
  const loaded = new Map();

  function load(name) {
    if (!modules[name]) return requireOutside(name);
    if (loaded.has(name)) return loaded.get(name).exports;
    const [offset, sourceLength, bytecodeLength] = modules[name];
    const bytes = read(4 + indexLength + offset, sourceLength + (engine === ENGINE ? bytecodeLength : 0));
    const script = new Script(bytes.toString('utf8', 0, sourceLength), {
      filename: `vdmount:${name}`,
      cachedData: bytes.length > sourceLength ? bytes.subarray(sourceLength) : undefined,
    });
    const module = { exports: {} };
    loaded.set(name, module);
    try {
      script.runInThisContext().call(module.exports, module.exports, load, module, folder);
    } catch (error) {
      loaded.delete(name);
      throw error;
    }
    return module.exports;
  }
  load(entry);
}
