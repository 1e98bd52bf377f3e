//! The calls to RustCrypto and to the system's randomness. Nothing else sees a secret's bytes.

pub(crate) use self::calls::Secret;

/// Whether the cargo feature `personal` is on. Without it no value is personal, so every entry to
/// this folder returns at once, and the compiler drops the rest.
pub(crate) const IS_ENABLED: bool = cfg!(feature = "personal");

#[cfg(feature = "personal")]
mod calls {
    use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
    use hmac::{Hmac, Mac};
    use sha2::Sha256;
    use zeroize::Zeroizing;

    /// Random nonces of this size are safe for 2^32 values of one subject.
    const NONCE_BYTES: usize = 12;
    const TAG_BYTES: usize = 16;

    /// A key's 256 bits. It has no `Debug`, and is overwritten when it is dropped.
    #[derive(Clone)]
    pub(crate) struct Secret(Zeroizing<[u8; 32]>);

    fn random<const N: usize>() -> Result<[u8; N], String> {
        let mut bytes = [0; N];
        getrandom::fill(&mut bytes)
            .map_err(|cause| format!("the system gives no random numbers: {cause}"))?;
        Ok(bytes)
    }

    impl Secret {
        pub(crate) fn random() -> Result<Self, String> {
            random().map(|bytes| Self(Zeroizing::new(bytes)))
        }

        pub(crate) fn from_text(text: &str) -> Option<Self> {
            let mut bytes = Zeroizing::new([0; 32]);
            (BASE64.decode_slice(text, &mut *bytes).ok()? == 32).then_some(Self(bytes))
        }

        pub(crate) fn to_text(&self) -> String {
            BASE64.encode(self.0.as_slice())
        }

        /// On short values this is five times as fast as XChaCha20-Poly1305, which replays depend on.
        fn cipher(&self) -> Aes256Gcm {
            Aes256Gcm::new((&*self.0).into())
        }

        /// Adds to `text` a random nonce, the encrypted `plain` and its tag, in base64. `context` is
        /// authenticated and not stored.
        pub(crate) fn seal(
            &self,
            context: &[u8],
            plain: &[u8],
            text: &mut String,
        ) -> Result<(), String> {
            let nonce = random::<NONCE_BYTES>()?;
            let mut bytes = Vec::with_capacity(NONCE_BYTES + plain.len() + TAG_BYTES);
            bytes.extend(nonce);
            bytes.extend(plain);
            let content = (&mut bytes[NONCE_BYTES..]).into();
            let tag = self.cipher().encrypt_inout_detached((&nonce).into(), context, content);
            bytes.extend(tag.map_err(|_| "it is too large for the cipher")?);
            BASE64.encode_string(bytes, text);
            Ok(())
        }

        /// `None` unless [`Self::seal`] has made `text` with this secret and `context`.
        pub(crate) fn open(&self, context: &[u8], text: &str) -> Option<Vec<u8>> {
            let mut bytes = BASE64.decode(text).ok()?;
            let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_BYTES>()?;
            let (content, tag) = rest.split_last_chunk_mut::<TAG_BYTES>()?;
            let (nonce, tag) = ((&*nonce).into(), (&*tag).into());
            self.cipher().decrypt_inout_detached(nonce, context, content.into(), tag).ok()?;
            bytes.truncate(bytes.len() - TAG_BYTES);
            bytes.drain(..NONCE_BYTES);
            Some(bytes)
        }

        /// HMAC-SHA-256 of the parts, each after its length.
        pub(crate) fn hash(&self, parts: &[&[u8]]) -> [u8; 32] {
            // HMAC pads its key with zeros to one block, and takes a whole block without a `Result`.
            let mut block = Zeroizing::new([0; 64]);
            block[..32].copy_from_slice(self.0.as_slice());
            let mut mac = <Hmac<Sha256> as Mac>::new((&*block).into());
            for part in parts {
                mac.update(&(part.len() as u64).to_be_bytes());
                mac.update(part);
            }
            mac.finalize().into_bytes().into()
        }

        /// A secret that only the holder of both can work out.
        pub(crate) fn joined_with(&self, other: &Self) -> Self {
            Self(Zeroizing::new(self.hash(&[b"joint", other.0.as_slice()])))
        }
    }
}

#[cfg(not(feature = "personal"))]
mod calls {
    /// Without the feature there is no secret, so none of its methods can be reached.
    #[derive(Clone)]
    pub(crate) enum Secret {}

    impl Secret {
        pub(crate) fn random() -> Result<Self, String> {
            Err("keys need the cargo feature `personal`".to_owned())
        }

        pub(crate) fn from_text(_: &str) -> Option<Self> {
            None
        }

        pub(crate) fn to_text(&self) -> String {
            match *self {}
        }

        pub(crate) fn seal(&self, _: &[u8], _: &[u8], _: &mut String) -> Result<(), String> {
            match *self {}
        }

        pub(crate) fn open(&self, _: &[u8], _: &str) -> Option<Vec<u8>> {
            match *self {}
        }

        pub(crate) fn hash(&self, _: &[&[u8]]) -> [u8; 32] {
            match *self {}
        }

        pub(crate) fn joined_with(&self, _: &Self) -> Self {
            match *self {}
        }
    }
}
