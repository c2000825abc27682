import { damaged, type VdmountError } from '../../../base/error.js';

export function inconsistent(problem: string): VdmountError {
  return damaged(`the image is corrupt (${problem}), so it is not written; run vdmount check`);
}
