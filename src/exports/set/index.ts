// A set of media as named disks. Each gets what it would get alone, and their files make one tree.
import { join, posix, resolve } from 'node:path';
import { Semaphore } from 'async-mutex';
import { misuse } from '../../base/error.js';
import { concat, fromBytes } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { isBareVolume } from '../../open/added-mbr.js';
import type { OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { AT_ONCE, openSet, type OpenSet } from '../../open/set.js';
import { uuidFrom, uuidOf } from '../../open/uuid.js';
import type { Disks } from '../index.js';
import { render, type Section } from '../info-file.js';
import type { DiskOptions, DiskRequest } from '../request.js';
import type { TreeEntry, TreeFile, TreeFolder } from '../tree.js';
import { stemOf } from '../views/view.js';
import { overlayPathOf, pathsFor, shortened, type ShownMember } from './names.js';
import { expectOverlaysIn, makeFoldersFor } from './overlays.js';

/** These speak of one disk. */
const SINGLE_OPTIONS = [
  'disk',
  'name',
  'uuid',
  'geometry',
  'snapshot',
  'parent',
  'volume',
  'volumes',
  'with',
] as const;

function checkRequest({ image, options }: DiskRequest): string {
  const single = SINGLE_OPTIONS.find((key) => [options[key]].flat().some(Boolean));
  if (single) throw misuse(`--${single} is for one disk, so it does not go with --all-disks`);
  if (options.writable || options.overlayUse)
    throw misuse('the writes to a set go to --overlay FOLDER, or to --ephemeral');
  if (typeof image !== 'string')
    throw misuse('--all-disks takes one archive or folder, without --in, --morph, --offset or --sizelimit');
  return image;
}

/** Nothing still runs when it fails, since the session is then closed. */
async function forEach<T, R>(items: T[], work: (item: T, index: number) => Promise<R>): Promise<R[]> {
  const turns = new Semaphore(AT_ONCE);
  const results: R[] = [];
  const failures: unknown[] = [];
  await joinAll(
    items.map((item, index) =>
      turns
        .runExclusive(async () => {
          if (failures.length === 0) results[index] = await work(item, index);
        })
        .catch((error: unknown) => failures.push(error)),
    ),
  );
  if (failures.length > 0) throw failures[0];
  return results;
}

function optionsFor({ options }: DiskRequest, member: ShownMember, file: string): DiskOptions {
  const { kind, view, disk, addMbr } = member;
  const overlay = options.overlay && join(resolve(options.overlay), overlayPathOf(member));
  return {
    ...options,
    ...{ disk, overlay, addMbr, name: posix.basename(file), out: view, allDisks: false },
    ...(kind !== 'hard disk' && { partitions: false }),
    ...(kind === 'cd' && { overlay: undefined, ephemeral: false }),
  };
}

function requestsFor(asked: DiskRequest, members: ShownMember[], files: string[]): DiskRequest[] {
  const seen = new Set<string>();
  return members.map((member, index) => {
    const { image, layer, disk, path } = member;
    const options = optionsFor(asked, member, files[index]!);
    // Copies of one image have its UUID. An overlay has its own.
    const uuid = uuidOf(layer, [disk]);
    if (seen.has(uuid) && !options.overlay)
      options.uuid = uuidFrom(uuid, path, options.ephemeral && asked.place);
    seen.add(uuid);
    return { image, options, place: asked.place };
  });
}

function entriesOfFolder(root: TreeEntry[], path: string): TreeEntry[] {
  if (path === '.') return root;
  const [around, name] = [entriesOfFolder(root, posix.dirname(path)), posix.basename(path)];
  const folder = around.find((entry): entry is TreeFolder => 'entries' in entry && entry.name === name);
  if (folder) return folder.entries;
  around.push({ name, entries: [] });
  return entriesOfFolder(root, path);
}

function summaryOf({ label, leftOut }: OpenSet, members: ShownMember[], files: string[]): Section[] {
  const disks = members.map(({ kind, path }, index): [string, string] => [
    files[index]!,
    `${kind}, from ${path}`,
  ]);
  const missing = leftOut.map(({ member, reason }): [string, string] => [member, reason]);
  return [[label, disks], ...(missing.length > 0 ? [['Left out', missing] as Section] : [])];
}

export async function openAllDisks(
  session: Session,
  asked: DiskRequest,
  openDisk: (request: DiskRequest, member: OpenLayer) => Promise<Disks>,
): Promise<Disks> {
  const { options } = asked;
  const image = checkRequest(asked);
  if (options.overlay) await expectOverlaysIn(session, options.overlay, image);
  const set = await openSet(session, image, options, options.overlay);
  const members = await forEach(set.members, async (member): Promise<ShownMember> => {
    const { kind } = member;
    const addMbr = options.addMbr && kind === 'hard disk' && (await isBareVolume(member.layer));
    return { ...member, addMbr, view: kind === 'hard disk' ? (options.out ?? 'raw') : 'raw' };
  });
  const infoName = `${shortened(stemOf(set.name)) || 'set'}.info`;
  const files = pathsFor(members, infoName, options.partitions);
  const requests = requestsFor(asked, members, files);
  await makeFoldersFor(
    session,
    requests.flatMap((request) => request.options.overlay ?? []),
  );
  const all = await forEach(requests, (request, index) => openDisk(request, members[index]!.layer));

  async function named(through: (Disk | undefined)[] = []): ReturnType<Disks['named']> {
    const views = await forEach(all, (disks, index) => disks.named([through[index]]));
    const entries: TreeEntry[] = [];
    const texts: Disk[] = [fromBytes(render(summaryOf(set, members, files)))];
    for (const [index, view] of views.entries()) {
      entriesOfFolder(entries, posix.dirname(files[index]!)).push(...view.entries.slice(0, -1));
      texts.push(fromBytes(Buffer.from('\n')), (view.entries.at(-1) as TreeFile).disk);
    }
    entries.push({ name: infoName, isText: true, disk: concat(texts) });
    return { entries, scratch: views.some(({ scratch }) => scratch) };
  }

  return {
    ...all[0]!,
    media: all.map(({ image, top, uuid }, index) => ({ image, top, uuid, file: files[index] })),
    leftOut: set.leftOut,
    source: set.label,
    named,
    recordBase: async () => (await forEach(all, (disks) => disks.recordBase())).includes(true),
    confirm: async () => void (await forEach(all, (disks) => disks.confirm())),
  };
}
