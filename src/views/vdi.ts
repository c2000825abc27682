export { rawView as vdiView } from './raw.js';
