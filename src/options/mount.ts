import type { OptionTable, ValuesOf } from './declare.js';
import { FILE, listOf, oneOf, SIZE, splitMountOptions, SWITCH, TEXT } from './values.js';

/** Where a mount's writes go. */
export const WRITE_OPTIONS = {
  overlay: { type: FILE, value: 'file', help: 'writes go to this qcow2, which is created if absent' },
  writable: { type: SWITCH, help: 'writes go to the top image itself' },
  ephemeral: { type: SWITCH, help: 'writes go to a temporary overlay that leaves nothing behind' },
  overlayLimit: {
    type: SIZE,
    value: 'size',
    help: 'the most that --overlay or --ephemeral may hold; writes that need more room fail',
  },
  writeback: {
    type: SWITCH,
    help: 'keep no write log; if the mount is killed, about the last half second of unsynced ones may be lost',
  },
} satisfies OptionTable;

export const FUSE_OPTIONS = {
  transport: {
    type: oneOf(['native-shim', 'fuse-native']),
    value: 'name',
    help: 'how to talk to the kernel',
  },
  mountOptions: {
    type: { ...listOf(TEXT), parse: splitMountOptions },
    value: 'options',
    flag: '-o',
    setting: 'options',
    help: 'FUSE options, such as allow_other,uid=1000',
  },
} satisfies OptionTable;

export const CONFIG_OPTIONS = {
  config: { type: FILE, value: 'file', help: 'take the image, the mountpoint and options from this file' },
} satisfies OptionTable;

export const UNMOUNT_OPTIONS = {
  lazy: {
    type: SWITCH,
    flag: '-l, --lazy',
    help: 'unmount even if files are open; they are served until they are closed',
  },
} satisfies OptionTable;

export const AUDIT_OPTIONS = {
  audit: { type: FILE, value: 'file', help: 'append a record of the mount, as JSON lines' },
} satisfies OptionTable;

export const LOG_OPTIONS = {
  logFile: { type: FILE, value: 'file', help: 'append the log to this file' },
  logLevel: {
    type: oneOf(['debug', 'info', 'warn', 'error']),
    value: 'level',
    help: 'the least level to log (default: warn; info in a file or a unit)',
  },
  logFormat: {
    type: oneOf(['text', 'json']),
    value: 'format',
    help: 'how lines are written (default: text)',
  },
} satisfies OptionTable;

export type WriteOptions = ValuesOf<typeof WRITE_OPTIONS>;
export type FuseOptions = ValuesOf<typeof FUSE_OPTIONS>;
export type ConfigOptions = ValuesOf<typeof CONFIG_OPTIONS>;
export type AuditOptions = ValuesOf<typeof AUDIT_OPTIONS>;
export type LogOptions = ValuesOf<typeof LOG_OPTIONS>;
