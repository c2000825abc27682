import { Command } from 'commander';
import { jsonOf, printable } from '../../base/text.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';

async function doctor({ output }: OutputFlags): Promise<void> {
  const findings = await (await import('../system/doctor.js')).examine();
  const row = (verdict: string, check: string, text: string): string =>
    `${verdict.padEnd(6)}${check.padEnd(14)}${printable(text)}\n`;
  const rows = findings.map(
    ({ verdict, check, found, mend }) =>
      row(verdict, check, found) + (mend ? row('', '', `to mend: ${mend}`) : ''),
  );
  process.stdout.write(output === 'json' ? `${jsonOf(findings, 2)}\n` : rows.join(''));
  if (findings.some(({ verdict }) => verdict === 'fail')) process.exitCode = 1;
}

export function command(): Command {
  return addOutputFlags(new Command('doctor'))
    .summary('check that this machine can mount')
    .description(
      'Check what mounting needs, and say how to mend what is missing. Exits 1 if you cannot mount.',
    )
    .action(doctor);
}
