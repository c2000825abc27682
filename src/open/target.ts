// An image that is to be opened, and how we came to it.
import { misuse, type VdmountError } from '../base/error.js';
import { printable } from '../base/text.js';
import type { Layer } from '../formats/format.js';
import type { ImageOptions } from '../options/image.js';
import type { ViewOptions } from '../options/view.js';
import { parseName } from '../sources/json-name.js';
import { originOf, spell, type Location } from '../sources/location.js';
import { noteStanding, typedImagesOf } from '../sources/standing.js';
import type { FileFacts, OpenLayer } from './chain.js';
import { ALL_FORMATS, isKnownFormat } from './format-names.js';
import type { PlaceInArchive } from './peeled-file.js';
import type { Session } from './session.js';

export interface ChainOptions extends Readonly<ImageOptions>, Pick<ViewOptions, 'allDisks'> {
  /** Stands between each image and its parent, for a command that can do without some of the chain. */
  readonly viaParent?: (open: () => Promise<Layer>) => Promise<Layer>;
  /** How to show a top image that is one LUKS volume. By default LUKS1 needs its key, and LUKS2 is shown as stored. */
  readonly luksFile?: 'stored' | 'clear';
  /** As in `Target`, for the top image. */
  readonly firstRules?: boolean;
}

/** The images that stay open only if one above proves that it knew them, each with the refusal that awaits it. */
export type Trials = Map<OpenLayer, VdmountError>;

export interface Target {
  location: Location;
  format?: string;
  /** Whether the user named it, by typing it or by --allow-ref. */
  trusted: boolean;
  /** Set for a parent whose format nobody vouches for. */
  guessed?: boolean;
  /** The images above it, top first. */
  children: Location[];
  /** Set if the image lies in an archive at `location`. */
  member?: PlaceInArchive;
  /** Which of its disks its overlay records. That of the top image is among the options. */
  disk?: string;
  /** Set if its overlay's record asks for the rules in `recognise/first-rules.ts`. */
  firstRules?: boolean;
  /** Set if an image above may yet prove that it knew what this one leads to. */
  trials?: Trials;
  /** Set if its file is to share descriptors with others, as parts do. */
  pooled?: boolean;
  /** Collects the files that are opened for it. */
  files?: Map<string, FileFacts>;
  /** Those that were given for the top image of its chain. */
  options: ChainOptions;
}

/** The target for a name that the user typed. A backing name counts from the overlay at `base`. */
export function namedTarget(
  session: Session,
  name: string,
  options: ChainOptions = {},
  base?: Location,
): Target {
  const { format } = options;
  const { location, format: spelled } = parseName(name, base);
  if (location.kind !== 'file' && location.kind !== 'qemu') session.typedOrigins.add(originOf(location));
  noteStanding(session, location, 'vouched');
  typedImagesOf(session).add(spell(location));
  if (format && !isKnownFormat(format)) {
    const known = ALL_FORMATS.map((entry) => entry.name).sort();
    throw misuse(`unknown format ${printable(format)}; known are ${known.join(', ')}`);
  }
  return { location, format: spelled ?? format, trusted: true, children: [], options };
}
