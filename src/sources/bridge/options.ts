export interface BridgeOptions {
  /** A file that holds the passphrase of an encrypted image. */
  keyFile?: string;
  /** Asks for the passphrase of the image named, if there is no `keyFile`. */
  askKey?: (image: string) => Promise<string>;
}
