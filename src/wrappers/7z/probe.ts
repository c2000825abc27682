import { startsWith } from '../../disk/sample.js';

export const MAGIC = "7z\xbc\xaf'\x1c";

export const probe7z = startsWith(`${MAGIC}\0`);
