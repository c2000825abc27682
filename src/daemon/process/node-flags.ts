/**
 * For a Node that serves a disk. V8 stops its helper threads for each collection, and where there are more of them than
 * idle cores, the serving thread waits until each has had its turn. Their number can be set only at the start.
 */
export const SERVING_FLAG = '--v8-pool-size=1';
