// The manual page, in roff.
import type { Command } from 'commander';
import { EXAMPLES } from '../examples.js';
import { version } from '../../base/version.js';
import { outline, type OutlinedCommand } from './outline.js';

const PROSE = {
  CONFIGURATION: [
    'The unit vdmount@NAME.service mounts what /etc/vdmount/NAME.conf says; the user unit reads ' +
      '~/.config/vdmount/NAME.conf. Each line is KEY = VALUE. The keys are image, mountpoint, options (as -o) and ' +
      'the long options of "vdmount mount"; a switch takes yes or no. A line that starts with # is a comment.',
    'The units vdmount-nbd@NAME.socket and vdmount-nbd@NAME.service serve over NBD what such a file says. It has no ' +
      'mountpoint, and its keys are the long options of "vdmount serve".',
    'The same long options are mount options of the file system type vdmount, for mount(8), fstab(5) and mount ' +
      'units: mount -t vdmount IMAGE DIR -o out=vdi,overlay=FILE',
  ],
  'EXIT STATUS': [
    '0 on success, 1 on failure, 2 on a usage error. check and compare use the codes of qemu-img.',
  ],
  'SEE ALSO': ['fusermount3(1), qemu-img(1), xmount(1), fstab(5), systemd.mount(5)'],
};

function escape(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replace(/^\./gm, '\\&.')
    .replace(
      /[^\n -~]/gu,
      (letter) => `\\[u${letter.codePointAt(0)!.toString(16).toUpperCase().padStart(4, '0')}]`,
    );
}

const verbatim = (text: string): string => `.nf\n${escape(text.trimEnd())}\n.fi`;
const item = (term: string, text: string): string => `.TP\n\\fB${escape(term)}\\fR\n${escape(text)}`;
const usageOf = (command: Command): string =>
  verbatim(command.createHelp().commandUsage(command).replace(/\n +/g, '\n'));

function section({ path, command, options }: OutlinedCommand): string[] {
  const help = command.createHelp();
  return [
    `.SS ${escape(path.join(' '))}`,
    usageOf(command),
    `.PP\n${escape(
      command
        .description()
        .replace(/^./, (first) => first.toUpperCase())
        .replace(/\.?$/, '.'),
    )}`,
    ...help
      .visibleArguments(command)
      .map((argument) => item(argument.name(), help.argumentDescription(argument))),
    ...options
      .filter(({ long }) => long !== '--help')
      .map((option) => item(option.flags, help.optionDescription(option))),
  ];
}

export function manualPage(program: Command): string {
  return [
    `.TH VDMOUNT 1 "" "vdmount ${version()}" "User Commands"`,
    '.nh\n.ad l',
    '.SH NAME\nvdmount \\- mount a disk image as a VDI, VMDK, VHD or raw file',
    `.SH SYNOPSIS\n${usageOf(program)}`,
    `.SH DESCRIPTION\n${escape(program.description())}`,
    '.SH EXAMPLES',
    ...EXAMPLES.map(([line, meaning]) => item(line, meaning)),
    '.SH COMMANDS',
    ...outline(program).slice(1).flatMap(section),
    ...Object.entries(PROSE).map(
      ([title, paragraphs]) => `.SH ${title}\n${paragraphs.map(escape).join('\n.PP\n')}`,
    ),
    '',
  ].join('\n');
}
