// The manual's pages, and the commands in them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export const PROJECT = join(import.meta.dirname, '../..');
export const PAGES = ['docs', 'examples']
  .flatMap((folder) =>
    readdirSync(join(PROJECT, folder), { recursive: true }).map((name) => join(folder, name)),
  )
  .filter((path) => path.endsWith('.md'))
  .concat('README.md', 'CONTRIBUTING.md', 'CHANGELOG.md');

/** A command is left out if it matches any of these. test/service, test/boot and test/long run many of those. */
const NOT_IN_CI = [
  // It needs a hypervisor or an emulator that CI lacks.
  /\b(VBoxManage|virt-install|virsh|dosbox)\b/,
  // It changes the machine.
  /\b(apt|systemctl|vdmount system)\b| \/(etc|mnt)\//,
  // It needs a checkout.
  /^(sudo )?(npm |node |scripts\/)/,
];

export const textOf = (page) => readFileSync(join(PROJECT, page), 'utf8');

/** The commands in a page's code blocks of these languages. A line that ends with `\` or `|` goes on in the next. */
export function commandsOf(page, ...languages) {
  return [...textOf(page).matchAll(/^```(\w*)\n(.*?)^```/gms)]
    .filter(([, language]) => languages.includes(language))
    .flatMap(([, , block]) => block.trim().split(/(?<![\\|])\n/));
}

/** All of this page changes the machine, so it runs whole, with the machine's folders moved below `root`. */
const SERVICE = 'docs/service.md';

export function runnable(page, root = '') {
  const commands = commandsOf(page, 'sh');
  return page === SERVICE
    ? commands.map((command) => command.replace(/ (?=\/(etc|mnt|srv|var)\/)/g, ` ${root}`))
    : commands.filter((command) => !NOT_IN_CI.some((rule) => rule.test(command)));
}

/** What a page has the reader type at QEMU's prompt. */
export const monitorLines = (page) => textOf(page).match(/(?<=^\(qemu\) ).*/gm) ?? [];
