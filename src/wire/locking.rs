//! What a self-encrypting drive says of its locks: the Trusted Computing Group's Level 0
//! Discovery, which anyone may read (TCG Storage Architecture Core Specification 2.01).

const HEADER_BYTES: usize = 48;
const LOCKING_FEATURE: u16 = 0x0002;
const ENTERPRISE_FEATURE: u16 = 0x0100;
/// Opal 1 and 2, and their subsets Opalite, Pyrite 1 and 2, and Ruby. Each starts with its ComID.
const OPAL_FEATURES: [u16; 6] = [0x0200, 0x0203, 0x0301, 0x0302, 0x0303, 0x0304];
const BLOCK_SID_FEATURE: u16 = 0x0402;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Locking {
    /// Someone has taken ownership and turned locking on.
    pub enabled: bool,
    /// Some range of blocks is locked now.
    pub locked: bool,
    /// Reads give a boot image, and zeros beyond it, in place of the data.
    pub shadowed: bool,
    /// The computer's firmware has sent Block SID, which lasts until the drive loses power.
    pub sid_blocked: bool,
    /// The address to which Opal's calls go. `None` unless the drive has Opal.
    pub com_id: Option<u16>,
    /// It has TCG Enterprise, whose calls differ.
    pub is_enterprise: bool,
}

impl Locking {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let stated = u32::from_be_bytes(*bytes.first_chunk()?) as usize;
        let mut features = bytes.get(HEADER_BYTES..stated.saturating_add(4).min(bytes.len()))?;
        let mut locking = Self::default();
        while let [high, low, _version, length, rest @ ..] = features {
            let Some((body, following)) = rest.split_at_checked((*length).into()) else { break };
            let bit = |bit: u8| body.first().is_some_and(|flags| flags >> bit & 1 != 0);
            match u16::from_be_bytes([*high, *low]) {
                LOCKING_FEATURE => {
                    (locking.enabled, locking.locked) = (bit(1), bit(2));
                    locking.shadowed = bit(1) && bit(4) && !bit(5);
                }
                BLOCK_SID_FEATURE => locking.sid_blocked = bit(1),
                ENTERPRISE_FEATURE => locking.is_enterprise = true,
                code if OPAL_FEATURES.contains(&code) => {
                    locking.com_id = body.first_chunk().copied().map(u16::from_be_bytes);
                }
                _ => {}
            }
            features = following;
        }
        Some(locking)
    }
}
