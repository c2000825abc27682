// What a mount does for one job, and what it keeps for it.
import type { ComputedChecksum, RangeChecksum } from '../../disk/checksums.js';
import type { Disk } from '../../disk/disk.js';
import { unsupported, VdmountError } from '../../base/error.js';
import { pause } from '../../disk/io.js';
import { Marks } from '../../disk/marks.js';
import { KiB } from '../../base/units.js';
import type { BackupMark } from '../../formats/format.js';
import { open as openQcow2 } from '../../formats/qcow2/index.js';
import { LiveEditor, type BitmapClaim } from '../../formats/qcow2/live/editor.js';
import {
  backupMarkOf,
  clearWithMarkIfRoom,
  withBackupMark,
} from '../../formats/qcow2/metadata/backup-marks.js';
import { Qcow2Writer } from '../../formats/qcow2/write/writer.js';
import { allocatedDisk } from '../../open/allocation.js';
import { chainOf } from '../../open/chain.js';
import { Instant } from '../instant/instant.js';
import { openerFor } from '../../open/layer.js';
import { Session } from '../../open/session.js';
import { saveRecording } from '../../sources/remote/profile.js';
import { checksumsIn, factsOfChecksums, type DiskChecksum } from './checksums.js';
import { describe } from './describe.js';
import type { Jobs } from './jobs.js';
import type { ArgumentOf, Call, Readable, ResultOf, Wanted } from './protocol.js';

/** No command keeps the guest waiting for longer, whatever it asks. */
const LONGEST_HOLD_MS = 2000;
const RANGES_PAGE = 4 * KiB;
/** The formats whose extents have a depth just where the layer's parent shows. */
const OVERLAY_FORMATS = ['qcow2', 'xmount-cache'];

type Handlers = {
  [C in Exclude<Call, 'begin' | 'end' | 'read' | 'extents'>]: (
    argument: ArgumentOf<C>,
  ) => ResultOf<C> | Promise<ResultOf<C>>;
};

/** One for each mount that writes a qcow2 itself. */
const editors = new WeakMap<Jobs, LiveEditor>();

export function editorOf(jobs: Jobs): LiveEditor | undefined {
  const { layer, session } = jobs.image;
  if (!editors.has(jobs) && jobs.guest && layer.disk instanceof Qcow2Writer)
    editors.set(jobs, new LiveEditor(layer.disk, layer.file, jobs.guest.gate, session.log));
  return editors.get(jobs);
}

export class JobWork {
  readonly calls: Handlers = {
    prepare: (wanted) => this.#prepare(wanted),
    hold: ({ ms }) => this.#hold(ms),
    take: () => ({ held: this.#take() }),
    describe: async () => {
      this.#top.file = (await this.#editor?.catalog(this.#claims)) ?? this.#top.file;
      return describe(this.jobs.image, this.#top);
    },
    checksums: async ({ depth }) => {
      this.#checksums[depth] ??= await checksumsIn(chainOf(this.jobs.image.layer)[depth]!);
      return factsOfChecksums(this.#checksums[depth]);
    },
    computeChecksum: ({ depth, index }) =>
      (this.#checksums[depth]![index] as ComputedChecksum).compute(() => pause(this.signal)),
    clearBitmap: ({ name, mark }) => this.#clearBitmap(name, mark),
    restoreBitmap: ({ name }) => this.#undoClearing.get(name)?.(),
    createSnapshot: ({ name }) => this.#editorFor('snapshots').createSnapshot(name, this.signal),
    deleteSnapshot: ({ name }) => this.#editorFor('snapshots').deleteSnapshot(name, this.signal),
    addRanges: ({ source, granularityBits, ranges }) => {
      const marks = this.#elsewhere.get(source) ?? new Marks(granularityBits, RANGES_PAGE);
      for (const [start, end] of ranges) marks.mark(start, Math.min(this.#top.disk.size, end));
      this.#elsewhere.set(source, marks);
    },
    changeBitmap: (change) => {
      const rangesElsewhere = async (source: string): Promise<Iterable<[number, number]>> =>
        this.#elsewhere.get(source)!.ranges(0, this.#top.disk.size);
      const whole = this.#elsewhere.size > 0 ? { ...change, rangesElsewhere } : change;
      return this.#editorFor('bitmaps').changeBitmap(whole, this.signal);
    },
  };

  readonly #editor?: LiveEditor;
  /** The top layer as the job sees it. */
  readonly #top: { disk: Disk; file: Disk };
  /** By depth. */
  readonly #checksums: DiskChecksum[][] = [];
  readonly #elsewhere = new Map<string, Marks>();
  readonly #undoClearing = new Map<string, () => Promise<void>>();
  /** Owns what `prepare` has made. */
  #prepared?: Session;
  #instant?: Instant;
  #claims?: BitmapClaim[];
  /** Lets the guest's writes go on. Absent unless they are being held. */
  #release?: () => void;

  constructor(
    private readonly jobs: Jobs,
    private readonly signal: AbortSignal,
    private readonly onFailure: (error: VdmountError) => void,
  ) {
    const { disk, file } = jobs.image.layer;
    this.#top = { disk, file };
    this.#editor = editorOf(jobs);
  }

  diskOf({ depth, part, checksum }: Readable): Disk {
    if (checksum !== undefined) return (this.#checksums[depth]![checksum] as RangeChecksum).source!;
    const layer = depth === 0 ? this.#top : chainOf(this.jobs.image.layer)[depth];
    if (!layer) throw new VdmountError('EINVAL', `the chain has no layer ${depth}`);
    return part === 'file' ? layer.file : layer.disk;
  }

  async close(): Promise<void> {
    this.#release?.();
    this.#undoClearing.clear();
    this.#claims = this.#instant = undefined;
    await this.#prepared?.close();
  }

  #editorFor(what: 'snapshots' | 'bitmaps'): LiveEditor {
    const { layer, ephemeral } = this.jobs.image;
    if (ephemeral)
      throw unsupported(
        `the mount is ephemeral, so its ${what} would be lost with it; save its disk with "vdmount convert"`,
      );
    if (this.#editor) return this.#editor;
    const advice = 'mount it with a qcow2 as its --overlay, or copy its disk with "vdmount convert"';
    if (!this.jobs.guest)
      throw new VdmountError('EROFS', `the mount is read-only, so its ${what} cannot change; ${advice}`);
    throw unsupported(
      `only a qcow2 holds ${what}, and the mount writes into the format ${layer.format}; ${advice}`,
    );
  }

  async #prepare({ snapshot, bitmaps, profile }: Wanted): Promise<void> {
    await this.close();
    const { guest, image } = this.jobs;
    const { layer } = image;
    if (profile) await saveRecording(image.session);
    const session = (this.#prepared = new Session({ log: image.session.log }));
    const claims: BitmapClaim[] | undefined = (this.#claims = bitmaps && []);
    for (const name of (bitmaps === 'all' ? await this.#editor?.soundBitmaps() : bitmaps) ?? []) {
      const claim = await this.#editorFor('bitmaps').claimBitmap(name);
      session.defer(() => claim.end());
      claims!.push(claim);
    }
    if (snapshot !== undefined) this.#top.disk = session.own(await this.#openSnapshot(session, snapshot));
    else if (guest) {
      guest.allocation = await allocatedDisk(layer);
      const parent = OVERLAY_FORMATS.includes(layer.format) ? layer.parent?.disk : undefined;
      this.#instant = session.own(await Instant.prepare(guest, parent, this.onFailure));
    } else this.#top.disk = await allocatedDisk(layer);
  }

  async #openSnapshot(session: Session, snapshot: string): Promise<Disk> {
    const { location, file, parent } = this.jobs.image.layer;
    if (this.#editor) session.defer(await this.#editor.keepSnapshot(snapshot));
    const target = { location, trusted: true, children: [], options: { snapshot } };
    const opener = openerFor(session, target, (await this.#editor?.catalog()) ?? file);
    return (await openQcow2({ ...opener, parent: async () => parent! })).disk;
  }

  #hold(ms: number): void {
    this.#release?.();
    const release = this.jobs.guest?.gate.hold();
    const timer = setTimeout(() => this.#release?.(), Math.min(LONGEST_HOLD_MS, ms));
    this.#release = () => {
      this.#release = undefined;
      clearTimeout(timer);
      release?.();
    };
  }

  #take(): boolean {
    this.#instant?.take();
    this.#top.disk = this.#instant ?? this.#top.disk;
    for (const claim of this.#claims ?? []) claim.split();
    const held = this.#release !== undefined;
    this.#release?.();
    return held;
  }

  async #clearBitmap(name: string, mark: BackupMark): Promise<void> {
    const claim = this.#claims?.find((other) => other.name === name);
    if (!claim) throw new VdmountError('EINVAL', 'the job has not prepared that bitmap');
    let old: BackupMark | undefined;
    await clearWithMarkIfRoom(mark, (stored) =>
      claim.clear((header) => {
        old = backupMarkOf(header, name);
        return withBackupMark(header, name, stored);
      }),
    );
    this.#undoClearing.set(name, () => claim.restore((header) => withBackupMark(header, name, old)));
  }
}
