// For tests that build, pack or install the project.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from './run.js';

const PROJECT = join(import.meta.dirname, '../..');
/** Under `npm test` these describe the checkout, and would steer the npm that we run. */
const INHERITED = /^npm_(package|lifecycle|command|config_(local_prefix|global_prefix|prefix))/;
export const NPM_ENV = Object.fromEntries(
  Object.keys(process.env)
    .filter((name) => INHERITED.test(name))
    .map((name) => [name, undefined]),
);

/** What a fresh clone would hold. npm may build, so it gets a copy: other tests are using dist/. */
export async function copyCheckout(to) {
  const names = await run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: PROJECT,
  });
  for (const name of names.split('\0').filter((name) => name && fs.existsSync(join(PROJECT, name)))) {
    fs.cpSync(join(PROJECT, name), join(to, name));
  }
}

/** The links in a folder's README, and in the pages that it leads to, whose files are not in the folder. */
export function deadLinks(folder) {
  const pages = new Set(['README.md']);
  const dead = [];
  for (const page of pages) {
    for (const [, link] of fs.readFileSync(join(folder, page), 'utf8').matchAll(/\]\((?!\w+:)([^)#]+)/g)) {
      const target = join(dirname(page), link);
      if (!fs.existsSync(join(folder, target))) dead.push(`${page}: ${link}`);
      else if (target.endsWith('.md')) pages.add(target);
    }
  }
  return dead;
}
