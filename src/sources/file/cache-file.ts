// A temporary file for what can be fetched or decoded again. All of them together take a share of the free room,
// and each gives up everything that it holds when the file system is full, since an overlay may need that room.
import type { ResizableDisk } from '../../disk/disk.js';
import { BareFile, temporaryFolder, underNewKey } from './nameless.js';
import { offerRoom, roomIn } from './room.js';

const SHARE_OF_FREE_ROOM = 1 / 4;

const files = new Set<CacheFile>();

export class CacheFile {
  /** How much it may hold. */
  room = 0;
  /** Set once it has given up its content. It then takes no more. */
  lost = false;
  readonly #folder = temporaryFolder();
  readonly #disk: ResizableDisk;
  readonly #endOffer: () => void;
  #emptying?: Promise<void>;

  private constructor(private readonly file: BareFile) {
    file.takesRoomFromCaches = false;
    this.#disk = underNewKey(file);
    this.#endOffer = offerRoom(file.stats.dev, () => this.#giveUp());
    files.add(this);
  }

  static async create(): Promise<CacheFile> {
    return new CacheFile(await BareFile.create());
  }

  /** How much more room it could have now. */
  available(): number {
    if (this.lost) return 0;
    let [taken, granted] = [0, 0];
    for (const { file, room } of files) [taken, granted] = [taken + file.roomTaken, granted + room];
    return Math.max(0, (roomIn(this.#folder).free + taken) * SHARE_OF_FREE_ROOM - granted);
  }

  /** Adds to `room`, or tells that it cannot. */
  grow(bytes: number): boolean {
    const allowed = bytes <= this.available();
    if (allowed) this.room += bytes;
    return allowed;
  }

  /** Tells whether the bytes were still there. */
  async read(into: Buffer, offset: number): Promise<boolean> {
    if (!this.lost) await this.#disk.read(into, offset).catch(() => this.#giveUp());
    return !this.lost;
  }

  /** Tells whether the bytes have been kept. */
  async write(data: Buffer, offset: number): Promise<boolean> {
    if (!this.lost) await this.#disk.write(data, offset).catch(() => this.#giveUp());
    return !this.lost;
  }

  async close(): Promise<void> {
    await this.#giveUp();
    await this.#disk.close();
  }

  async #giveUp(): Promise<boolean> {
    [this.lost, this.room] = [true, 0];
    files.delete(this);
    await (this.#emptying ??= this.#disk.resize(0).catch(() => {}));
    this.#endOffer();
    return true;
  }
}
