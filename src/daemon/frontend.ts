// How consumers reach a served disk. The disk's life, its status and its jobs know no more of that than this.
import type { Counters, Log } from '../base/report.js';
import type { ViewFiles } from '../exports/views/view.js';
import type { MediaJobs } from './jobs/media-jobs.js';

/** The named disks to serve. */
export interface Offer extends Pick<ViewFiles, 'entries' | 'scratch'> {
  readOnly: boolean;
  /** Whether some of the bytes come from a server. */
  remote: boolean;
  /** The image, for people. */
  source: string;
  log: Log;
  counters: Counters;
  /** The images behind the disks, for a frontend that tells more of them than their bytes. */
  jobs: MediaJobs;
}

export interface ServerState {
  /** How many connections have a disk open. */
  clients: number;
  /** Whether a new one would be taken. */
  listening: boolean;
}

/** What a server has that a mount leaves to the kernel. */
export interface ServerAttachment {
  /** Of the default export. */
  readonly uri: string;
  readonly exports: string[];
  state(): ServerState;
  /** Takes no new clients, and is detached once the others have left. */
  retire(): void;
}

export interface Attachment {
  readonly transport: string;
  /** Tells it from others at the same place, where the kernel numbers it. */
  readonly device?: string;
  /** The user to whom the disks are handed, if that is not the one who serves them. */
  readonly handedTo?: number;
  readonly server?: ServerAttachment;
  /** Resolves when consumers have let go, whoever made them. No request starts after that. */
  readonly detached: Promise<void>;
  /** Resolves after `detached`, once no request is still using a disk. */
  readonly drained: Promise<void>;
  /** Takes in the writes that consumers still hold, and then cuts them off. */
  stop(): Promise<void>;
  /** Frees the place without answering another request, for a process that is about to die. */
  abandon(): Promise<void>;
}

export interface Frontend {
  /** Where consumers find it, such as a mountpoint with no links in it. Commands name the served disk by this. */
  readonly place: string;
  /** Nothing if the place is free. Otherwise resolves once an earlier process has left it. */
  vacancy(ownSocket: string, log: Log, signal: AbortSignal): Promise<void> | undefined;
  /** Throws what `attach` would for bad options or a bad place, and changes nothing. */
  check(): Promise<void>;
  /** Resolves once the disks can be read. If it fails, nothing is attached. */
  attach(offer: Offer): Promise<Attachment>;
}
