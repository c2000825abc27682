// The audit trail: one JSON object a line, appended and synced as things happen.
import { statSync } from 'node:fs';
import { hostname, userInfo } from 'node:os';
import { jsonOf } from '../../base/text.js';
import { explain } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import type { Log, LogFields } from '../../base/report.js';
import { redact } from '../../sources/location.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import type { Session } from '../../open/session.js';
import { logOf } from './log.js';
import { RecordFile } from './record-file.js';
import type { ServeRequest } from '../request/options.js';

const AUDIT_VERSION = 1;

/** Names of options whose values may be secret. */
const SECRET = /header|auth|token|password/i;

/** Lines are held back until `open`, which first makes sure that the file is none of the images. */
export class Audit {
  readonly #file: RecordFile;
  /** Ranges that were read as zeros while the image was opened. They belong to the mount or command, so they follow its line. */
  #early?: LogFields[] = [];

  constructor(
    path: string,
    private readonly request: ServeRequest,
    /** A command has none. */
    private readonly place?: string,
  ) {
    this.#file = new RecordFile(path, 'the audit trail', request);
  }

  /** `log`, with every line that names an event recorded too. */
  tap(log: Log): Log {
    return logOf((level, fields, message) => {
      log[level](fields, message);
      try {
        if (fields.event) this.record({ ...fields, message });
      } catch (error) {
        log.error({}, `cannot write the audit trail: ${explain(error).message}`);
      }
    });
  }

  record(fields: LogFields): void {
    if (this.#early && fields.event === 'substitution') return void this.#early.push(fields);
    this.#write(fields);
    if (fields.event !== 'mount' && fields.event !== 'begin') return;
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const line of early) this.#write(line);
  }

  #write(fields: LogFields): void {
    const head = {
      version: AUDIT_VERSION,
      time: new Date().toISOString(),
      pid: process.pid,
      mountpoint: this.place,
    };
    this.#file.append(jsonOf({ ...head, ...fields }));
    this.#file.sync();
  }

  /** Call this once the session has opened all of the disk. */
  open(session: Session): void {
    this.#file.checkAgainst(session);
    this.#file.open();
  }

  /** Who asks for what. */
  attempt(): LogFields {
    const scrub = (key: string, value: unknown): unknown =>
      SECRET.test(key) && !key.endsWith('File')
        ? '…'
        : typeof value === 'string' && /^\w+:/.test(value)
          ? redact(value)
          : value;
    const { image, options } = JSON.parse(JSON.stringify(this.request, scrub)) as ServeRequest;
    const user = {
      uid: process.getuid?.(),
      name: orElse(() => userInfo().username),
      sudo: process.env.SUDO_USER,
    };
    // The record says whether references were followed, even where that is the default.
    const { noRefs, noSignRequest, ...others } = options;
    const signRequest = noSignRequest ? false : undefined;
    return { user, host: hostname(), image, options: { ...others, refs: !noRefs, signRequest } };
  }

  /** What was opened, with all that tells it from something else of the same name. */
  identities(session: Session, top: OpenLayer): LogFields {
    const sources = [...session.sources].map(([location, { size, path }]) => {
      const stats = path ? statSync(path, { throwIfNoEntry: false }) : undefined;
      return { location, size, device: stats?.dev, inode: stats?.ino, modified: stats?.mtime };
    });
    return { chain: this.chainOf(top), sources };
  }

  chainOf(top: OpenLayer): LogFields[] {
    return chainOf(top).map(({ label, format, disk, file, evidence }) => {
      const { version } = file;
      return { location: label, format, size: disk.size, version, storedHashes: evidence?.hashes };
    });
  }

  /** Records a mount or a command that did not come about. That failure matters more than one of this. */
  refused(session: Session, error: unknown, fields: LogFields = { event: 'refused' }): void {
    try {
      if (this.#file.isFamiliar) this.open(session);
      this.record({ ...fields, ...this.attempt(), message: explain(error).message });
    } catch {
      return;
    }
  }

  close(): void {
    this.#file.close();
  }
}
