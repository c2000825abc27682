// The command line as a whole. Only the command that is asked for gets loaded.
import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { explain, isMisuse, misuse, NOT_UTF8 } from '../base/error.js';
import { printable } from '../base/text.js';
import { toStderr } from '../daemon/logging/log.js';
import { EXAMPLES } from './examples.js';
import { checkNoCommandMeant, checkNoTopicMeant } from './hints.js';
import { commandNamed, COMMANDS, LOADERS } from './names.js';
import { ignoreCaseOfNames } from './options/flags.js';
import { foldSets } from './sets.js';

const EXAMPLES_HELP = `Examples:\n${EXAMPLES.map(([line, meaning]) => `  ${line}\n      ${meaning}\n`).join('')}`;

function inherit(command: Command, parent: Command): Command {
  command.copyInheritedSettings(parent);
  ignoreCaseOfNames(command);
  for (const child of command.commands) inherit(child, command);
  return command;
}

function programOf(commands: Command[]): Command {
  const program = new Command('vdmount')
    .usage('[mount] [options] IMAGE MOUNTPOINT\n       vdmount COMMAND [options] ...')
    .description('Mount a disk image, local or remote, as a VDI, VMDK, VHD or raw file.')
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: () => {} })
    .addHelpText('before', EXAMPLES_HELP)
    .addHelpText('after', '\nFor the options of a mount, run "vdmount mount --help".');
  commands.find((command) => command.name() === 'mount')?.addHelpText('before', EXAMPLES_HELP);
  for (const command of commands) program.addCommand(inherit(command, program));
  return program;
}

/** Every command, for the help, the manual page and the completions. */
export async function wholeProgram(): Promise<Command> {
  return programOf(
    await Promise.all(Object.values(LOADERS).map(async (load) => (await load()).command(wholeProgram))),
  );
}

/** Node has replaced such bytes, so the argument would name another file. */
function refuseMangled(args: string[]): void {
  const mangled = args.find((arg) => arg.includes('\ufffd'));
  if (mangled && !isUtf8(readFileSync('/proc/self/cmdline')))
    throw misuse(`${printable(mangled)}: ${NOT_UTF8}`);
}

async function run(args: string[]): Promise<void> {
  refuseMangled(args);
  const [first = 'help', ...rest] = args;
  try {
    if (['help', '-h', '--help'].includes(first)) {
      const topics = rest.map((word) => commandNamed(word) ?? word);
      if (first === 'help' && topics[0]) checkNoTopicMeant(topics[0], COMMANDS);
      await (await wholeProgram()).parseAsync([first, ...topics], { from: 'user' });
      return;
    }
    const named = commandNamed(first);
    if (!named) checkNoCommandMeant(args, COMMANDS);
    const name = named ?? 'mount';
    const module = await LOADERS[name]!();
    const command = module.command(wholeProgram);
    const own = named ? rest : args;
    const prepared = module.prepare?.(own, command) ?? own;
    await programOf([command]).parseAsync([name, ...(await foldSets(prepared, command, own))], {
      from: 'user',
    });
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    const helped = error.code === 'commander.help';
    if (error.exitCode !== 0 && !helped)
      throw misuse(error.message.replace(/^error: /, '').replace('\n', ' '));
    if (error.exitCode !== 0 || args.length === 0) process.exitCode = 2;
  }
}

/** Runs a command line. A failure becomes one message and an exit code. */
export async function main(args: string[]): Promise<void> {
  try {
    await run(args);
  } catch (error) {
    toStderr({ level: 'error', text: explain(error).message, json: false });
    process.exitCode ||= isMisuse(error) ? 2 : 1;
  }
}
