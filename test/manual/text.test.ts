// The manual's links, flags and messages agree with the files, the help and the source.
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { wholeProgram } from '../../src/cli/program.js';
import { commandsOf, PAGES, PROJECT, textOf } from './markdown.js';

const FLAG = /(?<=[ [(`])--?[a-zA-Z][\w-]*/g;
const flagsOf = ({ options }) => options.flatMap(({ short, long }) => [short, long]);

test('every flag in a command or a synopsis exists', async () => {
  const { commands } = await wholeProgram();
  const named = (name) => commands.find((command) => command.name() === name);
  const lines = PAGES.flatMap((page) => commandsOf(page, 'sh', 'bash', 'console', 'text'))
    .map((line) => line.replace(/^sudo | #.*|\$\(.*?\)/g, ''))
    .filter((line) => line.startsWith('vdmount '));
  expect(lines.length).toBeGreaterThan(60);
  for (const line of lines) {
    const known = flagsOf(named(line.split(' ')[1]) ?? named('mount'));
    for (const [flag] of line.matchAll(FLAG)) expect.soft(known, line).toContain(flag);
  }
});

test('the manual mentions every command and flag of the help', async () => {
  const program = await wholeProgram();
  const manual = PAGES.filter((page) => page.startsWith('docs/'))
    .map(textOf)
    .join('\n');
  const mentioned = new Set(manual.match(FLAG));
  const visibleIn = (parent) => parent.createHelp().visibleCommands(parent);
  for (const command of visibleIn(program)) {
    if (command.name() === 'help') continue;
    expect.soft(manual.includes(`vdmount ${command.name()}`), command.name()).toBe(true);
    for (const { short, long, flags, hidden } of [command, ...visibleIn(command)].flatMap(
      ({ options }) => options,
    ))
      expect.soft(hidden || mentioned.has(long) || mentioned.has(short), flags).toBe(true);
  }
});

test("every message in the troubleshooting page's tables is in the source", () => {
  const source = readdirSync(join(PROJECT, 'src'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => textOf(join('src', name)).replace(/^\s*(\/\/|\/?\*).*/gm, ''))
    .join('\n');
  const rows = [...textOf('docs/troubleshooting.md').matchAll(/^\| Message .*\n.*\n((?:\|.*\n)+)/gm)].flatMap(
    ([, table]) => table.trim().split('\n'),
  );
  expect(rows.length).toBeGreaterThan(10);
  for (const row of rows) {
    const [, message] = /^\| `(.+?)` +\|/.exec(row);
    expect.soft(source.includes(message), message).toBe(true);
  }
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const page of PAGES) {
    for (const [link, path, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      expect.soft(existsSync(join(PROJECT, target)), `${page}: ${link}`).toBe(true);
      if (anchor) expect.soft(anchorsOf(target), `${page}: ${link}`).toContain(anchor);
    }
  }
});

test("the README's tables list every page", () => {
  const [, tables] = textOf('README.md').split('## Manual');
  for (const page of PAGES.filter((page) => dirname(page) === 'docs'))
    expect.soft(tables).toContain(`(${page})`);
});
