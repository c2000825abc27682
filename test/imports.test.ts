import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';

const SOURCE = fileURLToPath(new URL('../src', import.meta.url));
/** `import ... from`, `export ... from` and `import(...)`. What is imported as a type is gone when the code runs. */
const IMPORT = /^(?:import|export) (?!type )[^;]*?'(\.[^']*)\.js';|(?<!typeof )\bimport\('(\.[^']*)\.js'\)/gm;

function importsOf(file, text) {
  return [...text.matchAll(IMPORT)].map(([, fixed, lazy]) => join(dirname(file), `${fixed ?? lazy}.ts`));
}

/** `graph` maps each file to those that it imports. */
function ringsIn(graph) {
  const rings = [];
  const done = new Set();
  function visit(file, path) {
    if (path.includes(file)) rings.push([...path.slice(path.indexOf(file)), file].join(' -> '));
    else if (!done.has(file)) {
      for (const next of graph.get(file) ?? []) visit(next, [...path, file]);
      done.add(file);
    }
  }
  for (const file of graph.keys()) visit(file, []);
  return rings;
}

const graphOf = (files) => new Map(files.map(([file, text]) => [file, importsOf(file, text)]));

test('a ring is found, through lazy imports too, but not through types', () => {
  const files = [
    ['a.ts', "import {\n  b,\n} from './x/b.js';\nimport type { A } from './a.js';"],
    ['x/b.ts', "const b = () => import('../a.js');"],
  ];
  expect(ringsIn(graphOf(files))).toEqual(['a.ts -> x/b.ts -> a.ts']);
});

test('no modules of src/ import each other in a ring', () => {
  const names = readdirSync(SOURCE, { recursive: true }).filter((name) => name.endsWith('.ts'));
  const files = names.map((name) => [name, readFileSync(join(SOURCE, name), 'utf8')]);
  expect(ringsIn(graphOf(files))).toEqual([]);
});
