// Shell completions. Each script first finds the command among the words typed so far.
import type { Command, Option } from 'commander';
import { flagsOf, outline, type OutlinedCommand } from './outline.js';
import { pasteable } from '../../base/text.js';

const nameOf = ({ path }: OutlinedCommand): string => ['vdmount', ...path].join(' ');

/** For bash and zsh alike: sets `at` to the command's name, and `depth` to the number of its words. */
function commandFinder(entries: OutlinedCommand[], words: string): string {
  return `  local at=vdmount depth=1 word
  for word in ${words}; do
    case "$at $word" in
      ${entries.slice(1).map(nameOf).map(pasteable).join('|')}) at="$at $word" depth=$((depth + 1)) ;;
      *) break ;;
    esac
  done`;
}

function bash(entries: OutlinedCommand[]): string {
  const list = (words: string[]): string => pasteable(words.join(' '));
  const commands = entries.map(
    (entry) =>
      `    ${pasteable(nameOf(entry))}) flags=${list(entry.options.flatMap(flagsOf))} children=${list(entry.children.map(({ name }) => name))} ;;`,
  );
  const choices = entries.flatMap((entry) =>
    entry.options
      .filter(({ argChoices }) => argChoices)
      .map((option) => {
        const patterns = flagsOf(option).map((flag) => pasteable(`${nameOf(entry)} ${flag}`));
        return `    ${patterns.join('|')}) words=${list(option.argChoices!)} ;;`;
      }),
  );
  return `_vdmount() {
${commandFinder(entries, '"${COMP_WORDS[@]:1:COMP_CWORD-1}"')}
  local typed=\${COMP_WORDS[COMP_CWORD]} before=\${COMP_WORDS[COMP_CWORD - 1]} flags children words=
  [[ $before == = ]] && before=\${COMP_WORDS[COMP_CWORD - 2]}
  [[ $typed == = ]] && typed=
  case $at in
${commands.join('\n')}
  esac
  case "$at $before" in
${choices.join('\n')}
    *) if [[ $typed == -* ]]; then words=$flags; elif ((COMP_CWORD == depth)); then words=$children; fi ;;
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$typed")
  # The first word may be an image as well.
  if ((COMP_CWORD == 1 && \${#COMPREPLY[@]} > 0)); then
    compopt -o filenames 2>/dev/null
    mapfile -t -O "\${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$typed")
  fi
}
complete -o default -F _vdmount vdmount
`;
}

function zsh(entries: OutlinedCommand[]): string {
  function specs(option: Option): string[] {
    const value = option.required
      ? `:value:${option.argChoices ? `(${option.argChoices.join(' ')})` : '_files'}`
      : '';
    const description = option.description.replace(/[\\[\]:]/g, '\\$&');
    return flagsOf(option).map(
      (flag) => `*${flag}${value && flag === option.long ? '=' : ''}[${description}]${value}`,
    );
  }
  const commands = entries.map((entry) => {
    const names = entry.children.map(({ name }) => name).join(' ');
    const first = names ? [`1:command:{compadd ${names}${entry.path.length > 0 ? '' : '; _files'}}`] : [];
    const all = [...entry.options.flatMap(specs), ...first, '*:file:_files'].map(pasteable);
    return `    ${pasteable(nameOf(entry))}) _arguments ${all.join(' \\\n      ')} ;;`;
  });
  return `#compdef vdmount
${commandFinder(entries, '"${(@)words[2,CURRENT-1]}"')}
  shift $((depth - 1)) words
  ((CURRENT -= depth - 1))
  case $at in
${commands.join('\n')}
  esac
`;
}

function fish(entries: OutlinedCommand[]): string {
  const word = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const lines = entries.flatMap((entry) => {
    const start = `complete -c vdmount -n ${word(`__vdmount_is "${nameOf(entry)}"`)}`;
    const options = entry.options.map(({ short, long, required, argChoices, description }) => [
      short && `-s ${short.slice(1)}`,
      long && `-l ${long.slice(2)}`,
      argChoices ? `-x -a ${word(argChoices.join(' '))}` : required && '-r',
      `-d ${word(description)}`,
    ]);
    const children = entry.children.map(({ name, summary }) => [`-a ${name} -d ${word(summary)}`]);
    return [...children, ...options].map((parts) => [start, ...parts].filter(Boolean).join(' '));
  });
  return `function __vdmount_is
    set -l at vdmount
    for word in (commandline -opc)[2..]
        contains -- "$at $word" ${entries.map(nameOf).map(word).join(' ')}; or break
        set at "$at $word"
    end
    test "$at" = "$argv[1]"
end
${lines.join('\n')}
`;
}

export function completions(program: Command): Record<'bash' | 'zsh' | 'fish', string> {
  const entries = outline(program);
  return { bash: bash(entries), zsh: zsh(entries), fish: fish(entries) };
}
