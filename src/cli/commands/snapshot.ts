import { Option, type Command } from 'commander';
import { changeSnapshot, listSnapshots, type SnapshotEdit } from '../../commands/edit/snapshot.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';
import { snapshotTable } from '../snapshot-table.js';

const EDITS: SnapshotEdit[] = ['create', 'apply', 'delete'];

function action(image: string, flags: ImageFlags & Partial<Record<SnapshotEdit, string>>): Promise<void> {
  const edit = EDITS.find((key) => flags[key] !== undefined);
  return runJob('Snapshot', flags, async (options) => {
    if (edit) return changeSnapshot(image, edit, flags[edit]!, options);
    const snapshots = await listSnapshots(image, options);
    if (snapshots.length > 0) say(flags, snapshotTable(snapshots));
  });
}

export function command(): Command {
  const actions = [
    new Option('-l, --list', 'list the snapshots (the default)'),
    new Option('-c, --create <name>', 'take a snapshot'),
    new Option('-a, --apply <name>', 'go back to a snapshot, dropping the changes since'),
    new Option('-d, --delete <name>', 'delete a snapshot'),
  ];
  const snapshot = imageCommand('snapshot', "list, take, apply or delete a qcow2's internal snapshots", [
    'f',
    'q',
    'U',
  ]);
  for (const option of actions) {
    snapshot.addOption(
      option.conflicts(actions.filter((other) => other !== option).map((other) => other.name())),
    );
  }
  return snapshot.argument('<image>', 'a qcow2, or the mountpoint of a running mount').action(action);
}
