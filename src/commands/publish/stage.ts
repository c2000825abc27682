import type { Progress } from '../../base/report.js';

/** Runs one stage of the work, and shows its progress under a title. */
export type Stage = <T>(title: string, work: (progress?: Progress) => Promise<T>) => Promise<T>;
