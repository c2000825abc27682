// How an option is declared. Its flag, its key in a configuration file or fstab, its line in the manual
// page and the completions, and its type and check in the API all follow from that.

/** What an option's value is. */
export interface ValueType<T> {
  /** For a message: "it must be ...". */
  expected: string;
  /** Checks a value that a program passes. */
  accepts(value: unknown): value is T;
  /** Reads typed text, or throws a usage error. `earlier` is the value so far. A switch takes no text. */
  parse?(text: string, earlier?: T): T;
  /** Set if a program may pass the text that a user would type, such as a name in capitals. */
  takesText?: boolean;
  /** Set if giving the option again adds to its value. */
  repeats?: boolean;
  choices?: readonly string[];
  /** Set if it names a file. A `secret` may be a systemd credential too, and a `location` a URL. */
  path?: 'file' | 'secret' | 'location';
  /** Words that it takes in place of a path. */
  keywords?: readonly string[];
}

export interface OptionSpec<T = unknown> {
  type: ValueType<T>;
  help: string;
  /** What the help calls the value. */
  value?: string;
  /** The flag, where that is not the key with dashes. False if only the API has the option. */
  flag?: string | false;
  /** Its name in a configuration file, if it has no long flag. */
  setting?: string;
  /** The key of an option that cannot be given with this one. */
  conflicts?: string;
}

/** Options by their names in camel case. */
export type OptionTable = Record<string, OptionSpec>;

/** The object that holds values for a table's options. */
export type ValuesOf<Table> = {
  [Key in keyof Table]?: Table[Key] extends { type: { accepts(value: unknown): value is infer T } }
    ? T
    : never;
};

/** The long flag without its dashes, which is also the option's name in a configuration file and in fstab. */
export function longNameOf(key: string, { flag, setting }: Partial<OptionSpec> = {}): string | undefined {
  if (flag === undefined) return key.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
  return (flag && /--([\w-]+)/.exec(flag)?.[1]) || setting;
}
