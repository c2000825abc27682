export interface RemoteOptions {
  /** For how many seconds a failing read is tried again. 60 by default. */
  retryFor?: number;
  /** A PEM file of the authorities to trust, in place of Node's own list. */
  caFile?: string;
  /** Accept any TLS certificate. */
  insecure?: boolean;
  /** A file that holds `USER:PASSWORD` or `Bearer TOKEN`. */
  authFile?: string;
  /** A file of `Name: value` lines to send with each HTTP request. */
  headerFile?: string;
  /** Where credentials that name no origin go. By default, to the origins that the user typed. */
  authOrigin?: string[];
  /** A folder that keeps what has been fetched. */
  remoteCache?: string;
  /** In bytes. 10 GiB by default. */
  remoteCacheSize?: number;
  /** The user's word that content with no validator, as over NBD, never changes under its name. */
  assumeUnchanged?: boolean;
  /** Read from the cache alone. */
  offline?: boolean;
  /** A file in which to note, on closing, what was read. */
  recordProfile?: string;
  /** A file or URL of such notes, to fetch ahead of the reader. */
  prefetch?: string;
}
