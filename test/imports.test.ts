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

/** The imports between folders that have one parent, each standing for all that is below it. */
function siblingsOf(graph) {
  const folders = new Map();
  for (const [file, imports] of graph) {
    for (const imported of imports) {
      const [from, to] = [file, imported].map((path) => path.split('/').slice(0, -1));
      const depth = from.findIndex((name, index) => name !== to[index]);
      if (depth < 0 || depth >= to.length) continue;
      const [user, used] = [from, to].map((names) => names.slice(0, depth + 1).join('/'));
      folders.set(user, (folders.get(user) ?? new Set()).add(used));
    }
  }
  return folders;
}

function graphOfSource() {
  const names = readdirSync(SOURCE, { recursive: true }).filter((name) => name.endsWith('.ts'));
  return graphOf(names.map((name) => [name, readFileSync(join(SOURCE, name), 'utf8')]));
}

test('a ring is found, through lazy imports too, but not through types', () => {
  const files = [
    ['a.ts', "import {\n  b,\n} from './x/b.js';\nimport type { A } from './a.js';"],
    ['x/b.ts', "const b = () => import('../a.js');"],
  ];
  expect(ringsIn(graphOf(files))).toEqual(['a.ts -> x/b.ts -> a.ts']);
});

test('a ring of folders is found, though no file is in a ring', () => {
  const graph = graphOf([
    ['x/a/one.ts', "import { b } from '../b/deep/one.js';\nimport { x } from '../shared.js';"],
    ['x/b/two.ts', "import { a } from '../a/two.js';"],
  ]);
  expect([ringsIn(graph), ringsIn(siblingsOf(graph))]).toEqual([[], ['x/a -> x/b -> x/a']]);
});

test('no modules of src/, and no folders side by side, import each other in a ring', () => {
  const graph = graphOfSource();
  expect([...ringsIn(graph), ...ringsIn(siblingsOf(graph))]).toEqual([]);
});

test('the opening of a layer knows nothing of named overlays', () => {
  const below = [...graphOfSource()].filter(([file]) => /^open\/(?!overlay\/)/.test(file));
  expect(below.flatMap(([, imports]) => imports).filter((file) => file.startsWith('open/overlay/'))).toEqual(
    [],
  );
});
