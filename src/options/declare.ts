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
  choices?: readonly string[];
  /** Set if it names a file. A `secret` may be a systemd credential too, and a `location` a URL. */
  path?: 'file' | 'secret' | 'location';
}

export interface OptionSpec<T = unknown> {
  type: ValueType<T>;
  help: string;
  /** What the help calls the value. */
  value?: string;
  /** The flag, where that is not the key with dashes. False if only the API has the option. */
  flag?: string | false;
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
