//! Compares evidence with the hashes that its imager stored, in the read that judges it.

use super::Job;
use crate::finding::{Doubt, EvidenceLimit, Findings};
use crate::verify::{Digest, DigestList, Plan, Tally, Verification};

impl Job<'_> {
    fn stored_hashes(&self) -> impl Iterator<Item = (Digest, &String)> {
        let stored = &self.disk.origin().stored_hashes;
        let both = [(Digest::Md5, &stored.md5), (Digest::Sha1, &stored.sha1)];
        both.into_iter().filter_map(|(digest, hash)| Some((digest, hash.as_ref()?)))
    }

    /// A tally that computes the stored hashes, besides those that were `asked` for.
    pub(super) fn tally(&self, plan: &Plan, asked: &DigestList) -> Tally {
        let stored = self.stored_hashes().map(|(digest, _)| digest);
        Tally::with_digests(plan, &stored.chain(asked.0.iter().copied()).collect())
    }

    pub(super) fn compare_stored_hashes(&self, read: &Verification, findings: &mut Findings) {
        let mut sums = read.sums();
        if self.stored_hashes().any(|(digest, _)| !sums.contains_key(&digest)) {
            findings.limit(EvidenceLimit::StoredHashNotCompared);
        }
        for (digest, stored) in self.stored_hashes() {
            if let Some(found) = sums.remove(&digest).filter(|found| found != stored) {
                let (digest, stored) = (digest.to_string(), stored.clone());
                findings.doubt(Doubt::StoredHashDiffers { digest, stored, found });
            }
        }
    }
}
