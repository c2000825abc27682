// Writes the archive that bundle-loader.js reads.
import { writeFileSync } from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { ARCHIVE, ENGINE } from './bundle-loader.js';

/** V8 would compile each function at its first call, which is too late to keep the result. */
function bytecodeOf(source, filename) {
  setFlagsFromString('--no-lazy');
  const script = new Script(source, { filename });
  // Bytecode is refused unless the flags are the same when it is stored and when it is loaded.
  setFlagsFromString('--lazy');
  return script.createCachedData();
}

/** `sources` maps the name that `require` is given to CommonJS code. Those in `compiled` get bytecode too. */
export function writeArchive(folder, sources, compiled) {
  const modules = {};
  const parts = [];
  let offset = 0;
  for (const [name, code] of sources) {
    const wrapped = `(function (exports, require, module, __dirname) {${code.replace(/^#!.*/, '')}\n})`;
    const source = Buffer.from(wrapped);
    const bytecode = compiled.has(name) ? bytecodeOf(wrapped, `vdmount:${name}`) : Buffer.alloc(0);
    modules[name] = [offset, source.length, bytecode.length];
    parts.push(source, bytecode);
    offset += source.length + bytecode.length;
  }
  const index = Buffer.from(JSON.stringify({ engine: ENGINE, modules }));
  const indexLength = Buffer.alloc(4);
  indexLength.writeUInt32LE(index.length);
  writeFileSync(`${folder}/${ARCHIVE}`, Buffer.concat([indexLength, index, ...parts]));
}
