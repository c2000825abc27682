import { Option, type Command } from 'commander';
import { check, type CheckOptions, type CheckResult } from '../../commands/inspect/check.js';
import { imageCommand, runJob, say, sayJson, type ImageFlags } from '../options/image.js';

const EXIT = { clean: 0, failed: 1, corrupt: 2, leaks: 3, nothingToCheck: 63 };
const MOST_SHOWN = 100;

/** qemu-img leaves out the counts that are zero. */
function toJson(filename: string, { format, ...result }: CheckResult): object {
  const shown = [
    'imageEndOffset',
    'totalClusters',
    'allocatedClusters',
    'fragmentedClusters',
    'compressedClusters',
    'corruptions',
    'leaks',
    'corruptionsFixed',
    'leaksFixed',
  ] as const;
  const counts = shown
    .filter((key) => result[key])
    .map((key) => [key.replace(/[A-Z]/g, (upper) => `-${upper.toLowerCase()}`), result[key]]);
  return { filename, format, 'check-errors': 0, ...Object.fromEntries(counts) };
}

function toText(result: CheckResult): string {
  const {
    corruptions = 0,
    leaks = 0,
    corruptionsFixed = 0,
    leaksFixed = 0,
    beyondRepair,
    imageEndOffset,
  } = result;
  const { allocatedClusters: allocated = 0, totalClusters: total = 0 } = result;
  const share = (part = 0, whole = allocated): string => `${((100 * part) / whole).toFixed(2)}%`;
  const advice = beyondRepair
    ? 'Some cannot be repaired: convert the image to save what it still holds.'
    : 'Repair them with -r all.';
  return [
    corruptionsFixed + leaksFixed > 0 &&
      `Repaired ${leaksFixed} leaked clusters and ${corruptionsFixed} corruptions.`,
    corruptions + leaks === 0 && 'No errors were found on the image.',
    corruptions > 0 &&
      `${corruptions} errors were found on the image.${result.format === 'qcow2' ? ` ${advice}` : ''}`,
    leaks > 0 &&
      `${leaks} leaked clusters were found on the image. They only waste space; -r leaks frees them.`,
    allocated > 0 &&
      `${allocated}/${total} = ${share(allocated, total)} allocated, ${share(result.fragmentedClusters)} fragmented, ${share(result.compressedClusters)} compressed clusters`,
    imageEndOffset && `Image end offset: ${imageEndOffset}`,
  ]
    .filter(Boolean)
    .join('\n');
}

async function action(image: string, flags: ImageFlags & CheckOptions): Promise<void> {
  let shown = 0;
  const tell: CheckOptions['tell'] = (kind, problem) => {
    if (flags.quiet || ++shown > MOST_SHOWN + 1) return;
    process.stderr.write(
      shown > MOST_SHOWN ? '...\n' : `${kind === 'leaks' ? 'Leak' : 'ERROR'}: ${problem}\n`,
    );
  };
  const result = await runJob('Checking', { ...flags, tell }, (options) => check(image, options)).catch(
    (error: unknown) => {
      process.exitCode ||= EXIT.failed;
      throw error;
    },
  );
  if (!result.checked) {
    process.stderr.write(`vdmount: the format ${result.format} has nothing that vdmount can check\n`);
    process.exitCode = EXIT.nothingToCheck;
    return;
  }
  if (flags.output === 'json') sayJson(flags, toJson(image, result));
  else say(flags, toText(result));
  process.exitCode = result.corruptions ? EXIT.corrupt : result.leaks ? EXIT.leaks : EXIT.clean;
}

export function command(): Command {
  return imageCommand(
    'check',
    "check an image's tables, and repair a qcow2's refcounts",
    ['f', 'q', 'U', 'output', 'T'],
    EXIT.failed,
  )
    .addOption(new Option('-r, --repair <what>', 'repair what is found').choices(['leaks', 'all']))
    .argument('<image>')
    .addHelpText(
      'after',
      '\nExit: 0 clean, 1 not checked, 2 corrupt, 3 leaks only, 63 nothing to check in this format.',
    )
    .action(action);
}
