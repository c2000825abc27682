export interface RemoteOptions {
  /** For how many seconds a failing read is tried again. 60 by default. */
  retryFor?: number;
}
