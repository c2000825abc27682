import { Option, type Command } from 'commander';
import { applySnapshot, createSnapshot, deleteSnapshot } from '../../formats/qcow2/edit/changes.js';
import { readSnapshots } from '../../formats/qcow2/metadata/snapshots.js';
import { editQcow2, readQcow2 } from '../../ops/local-qcow2.js';
import { namedTarget } from '../../stack/open/layer.js';
import { withSession } from '../../stack/session.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';
import { snapshotTable } from '../snapshot-table.js';

const EDITS = { create: createSnapshot, apply: applySnapshot, delete: deleteSnapshot };
type Edit = keyof typeof EDITS;

function action(image: string, flags: ImageFlags & Partial<Record<Edit, string>>): Promise<void> {
  const edit = (Object.keys(EDITS) as Edit[]).find((key) => flags[key] !== undefined);
  return runJob('Snapshot', flags, async (options) => {
    if (edit) return editQcow2(image, options, (draft) => EDITS[edit](draft, flags[edit]!));
    const { snapshots } = await withSession(options, (session) =>
      readQcow2(session, namedTarget(session, image), readSnapshots),
    );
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
  return snapshot.argument('<image>').action(action);
}
