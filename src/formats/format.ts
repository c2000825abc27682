// What a format is given, and what it gives back.
import type { Unpacking } from '../codecs/stream/unpacking.js';
import type { Disk } from '../disk/disk.js';
import type { Geometry } from '../disk/geometry.js';
import type { FileOpener, Unlock } from '../wrappers/opener.js';
import type { ListChecksums } from '../disk/checksums.js';

/** A disk as one format reads it, and what the format knows about it. */
export interface Image {
  readonly disk: Disk;
  readonly parent?: Layer;
  /** The kind within the format, for people: `monolithicSparse`, `differencing`. */
  readonly variant?: string;
  /** The guest's sector size, if it is recorded. */
  readonly sectorSize?: number;
  /** As it is recorded, which may be unset or impossible. */
  readonly geometry?: Geometry;
  /** The unit in which the format allocates. */
  readonly blockSize?: number;
  /** Names and values for people, unescaped, in the order to show them. */
  readonly facts?: [name: string, value: string][];
  /** What children know this image by, such as a UUID or CID. The keys are the format's own. */
  readonly ids?: Record<string, string>;
  /** The `modificationUuid` that the parent's `ids` had when this image was made. */
  readonly parentModificationUuid?: string;
  /** The parent as this image records it. */
  readonly backing?: { name: string; format?: string };
  /** Set if QEMU cannot read this image, or would read other bytes from it than vdmount does. */
  readonly qemuIncompatible?: boolean;
  /** Set if --disk chose it from several that the image holds, so that an overlay records the choice. */
  readonly severalDisks?: boolean;
  /** Set if it is the first of several, and --disk named none: a value of --disk for each. */
  readonly unchosen?: string[];
  /** Set for a CD whose volume counts the audio tracks as its own, and so is longer than the disk. */
  readonly volumeCountsAudio?: boolean;
  /** Set if its bytes are stored encrypted, or lie in something that is. */
  readonly decrypted?: boolean;
  /** Set by forensic formats, which vdmount never changes. */
  readonly evidence?: Evidence;
  /** What it stores to be checked against, other than the hashes in `evidence`. */
  readonly checksums?: ListChecksums;
  readonly state?: OverlayState;
  /** Stores changes to `state`. Set by an overlay that is open for writing. */
  readonly keepState?: (changes: OverlayState) => Promise<void>;
}

/** What a hypervisor knows a disk by. */
export interface DiskIdentity {
  uuid?: string;
  /** What hypervisors changed in each view's container, in base64. */
  containers?: Record<string, string>;
}

/** What an image remembers of its last backup. The stamps show whether that, or the image's base, was touched since. */
export interface BackupMark {
  token: string;
  stamp?: string;
  base?: string;
  /** Whether no other program has had the image open for writing since. */
  sealed?: boolean;
}

/**
 * What vdmount keeps in an overlay's header. Stored as JSON, so a key never changes its meaning.
 * docs/stored-formats.md describes each.
 */
export interface OverlayState extends DiskIdentity {
  /** The disk's exact size, where it is not whole sectors. */
  size?: number;
  /** That of the disk which was copied, as `C/H/S`, and the disk's size at that time. */
  geometry?: { physical?: string; bios?: string; size: number };
  /** Part of the record of the base: see `open/backing/record.ts`. `for` is a digest of the backing name. */
  base?: { for: string } & Partial<
    Record<
      | 'name'
      | 'disk'
      | 'content'
      | 'version'
      | 'stamp'
      | 'copy'
      | 'whole'
      | 'committing'
      | 'consent'
      | 'rules',
      string
    >
  >;
  /** The rest of that record: the inputs of a base that is combined from several. */
  inputs?: object;
  /** What the file counts as having while its time is `until`: see `open/backing/unwritten.ts`. */
  unwritten?: { size: number; modified: number; until: number };
  /** For each of the containers, the version of the disk that its CID or modification UUID stands for. */
  versions?: Record<string, string>;
  /** Set in a backup. `follows` is the token that the image had before, and `place` a digest of its path. */
  backup?: DiskIdentity & { token: string; follows?: string; place: string };
  /** Set by `publish`: a digest of where the base was, and whether a profile lies beside the image. */
  published?: { base: string; profile?: boolean };
  /** The path, from the overlay's folder, of the last profile that was recorded with it. */
  profile?: string;
  /** By a digest of each bitmap's name. */
  backedUp?: Record<string, BackupMark | undefined>;
}

/** The length in bytes of each digest that evidence may store. */
export const DIGEST_SIZES = { md5: 16, sha1: 20, sha256: 32 };

export interface Evidence {
  /** The digests of the whole disk that were stored at acquisition, in lower-case hex. */
  hashes: Partial<Record<keyof typeof DIGEST_SIZES, string>>;
  /** Byte ranges that the acquiring tool could not read. */
  acquisitionErrors: { offset: number; length: number }[];
  /** How many sectors it could not read, where the format does not say which. */
  unreadSectors?: number;
}

/** An image in a chain. */
export interface Layer extends Image {
  /** The format's name in the table of formats. */
  readonly format: string;
  /** Where it is, as shown to people. */
  readonly label: string;
  /** Its file name. */
  readonly name: string;
}

export interface ParentRequest {
  /** Where the parent may be, best first: locations, or paths relative to the image. */
  names: string[];
  /** Looks through the folders around the image, once none of `names` has led to the parent. */
  search?(): Promise<string>;
  /** Its format, if the image records or implies it. */
  format?: string;
  /** Why this is not the right parent, or nothing if it is. Then the next name is tried. */
  mismatch?(candidate: Layer): string | undefined;
  /** Whether passing `mismatch` proves that the image knew the parent, by something that a stranger cannot guess. */
  identifies?: boolean;
  /** The parent for a message that it is missing, if the names do not say enough. */
  described?: string;
  /** What an overlay of ours remembers. */
  state?: OverlayState;
}

/** The image's file, its surroundings, and the way to its parent. */
export interface Opener extends FileOpener {
  readonly unlock: Unlock;
  /** Opens the parent and its chain, or throws an error that names what is missing or wrong. */
  parent(request: ParentRequest): Promise<Layer>;
  /** Set below an overlay whose record names no rules. A CD's tracks then lie as they are listed and stored. */
  readonly firstRules?: boolean;
  /** For a large compressed stream in `file`, which is the image's own or one of its siblings. */
  unpacking?(file: Disk): Promise<Unpacking>;
}

/** What each format's `index.ts` exports. */
export interface Format {
  open(opener: Opener): Promise<Image>;
}

/** An image that is a folder of files. */
export interface FolderKind {
  /** What such a folder is called. */
  name: RegExp;
  /** Set if no file has such a name, so that a URL needs no slash at its end. */
  neverFile?: true;
  /** The file to open, given the folder's sorted listing. A server gives no listing. */
  mainFile(names?: string[]): string | undefined;
}
