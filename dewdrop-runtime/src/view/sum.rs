//! Exact sums of a column, from the sort keys that its index holds.

/// A sum that cannot overflow on the way, so that the order of the rows does not matter.
#[derive(Default)]
pub struct Total {
    /// The whole part is `high * 2^128 + low`.
    high: i64,
    low: u128,
    /// What decimals have beyond their whole parts, in units of their last place. It stays below one.
    #[cfg(feature = "rust_decimal")]
    fraction: u128,
    has_values: bool,
}

impl Total {
    fn add_unsigned(&mut self, number: u128) {
        let (low, has_carry) = self.low.overflowing_add(number);
        self.low = low;
        self.high += i64::from(has_carry);
        self.has_values = true;
    }

    /// Adds the sort key of a signed number, which is how far that is above its type's least.
    fn add_signed<const BYTES: usize>(&mut self, key: [u8; BYTES]) {
        self.add_unsigned(unsigned(&key));
        self.add_unsigned((1_u128 << (BYTES * 8 - 1)).wrapping_neg());
        self.high -= 1;
    }

    fn whole<T: TryFrom<u128> + TryFrom<i128>>(&self) -> Option<T> {
        match (self.high, self.low.cast_signed()) {
            (0, _) => self.low.try_into().ok(),
            (-1, negative @ ..0) => negative.try_into().ok(),
            _ => None,
        }
    }
}

fn unsigned(key: &[u8]) -> u128 {
    key.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

/// The type of a field that `sum` takes.
#[diagnostic::on_unimplemented(
    message = "a table cannot sum a `{Self}` exactly",
    label = "expected an integer, or a `Decimal` with the cargo feature `rust_decimal`"
)]
pub trait Summable: Sized + Send + 'static {
    /// Adds a value. It gives `None` if `key` is not the sort key of one.
    fn add(total: &mut Total, key: &[u8]) -> Option<()>;
    /// The sum, unless this type cannot hold it.
    fn from_total(total: &Total) -> Option<Self>;
}

macro_rules! integers {
    ($($integer:ty as $stored:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl Summable for $integer {
            fn add(total: &mut Total, key: &[u8]) -> Option<()> {
                let key: [u8; size_of::<$stored>()] = key.try_into().ok()?;
                match <$stored>::MIN {
                    0 => total.add_unsigned(unsigned(&key)),
                    _ => total.add_signed(key),
                }
                Some(())
            }

            fn from_total(total: &Total) -> Option<Self> {
                total.whole()
            }
        }
    )*};
}

integers!(u8 as u8, u16 as u16, u32 as u32, u64 as u64, u128 as u128, usize as u64);
integers!(i8 as i8, i16 as i16, i32 as i32, i64 as i64, i128 as i128, isize as i64);

/// The sum of the values that are there, or `None` if none is.
#[diagnostic::do_not_recommend]
impl<T: Summable> Summable for Option<T> {
    fn add(total: &mut Total, key: &[u8]) -> Option<()> {
        match key.split_first()? {
            (0, _) => Some(()),
            (_, value) => T::add(total, value),
        }
    }

    fn from_total(total: &Total) -> Option<Self> {
        if total.has_values { T::from_total(total).map(Some) } else { Some(None) }
    }
}

#[cfg(feature = "rust_decimal")]
#[diagnostic::do_not_recommend]
impl Summable for rust_decimal::Decimal {
    fn add(total: &mut Total, key: &[u8]) -> Option<()> {
        const ONE: u128 = 10_u128.pow(crate::message::sort_key::DECIMAL_PLACES);
        let ([whole, fraction], []) = key.as_chunks::<16>() else { return None };
        let fraction = total.fraction.checked_add(unsigned(fraction))?;
        total.add_signed(*whole);
        total.add_unsigned(fraction / ONE);
        total.fraction = fraction % ONE;
        Some(())
    }

    fn from_total(total: &Total) -> Option<Self> {
        let mut fraction = total.fraction;
        let mut places = crate::message::sort_key::DECIMAL_PLACES;
        while places > 0 && fraction.is_multiple_of(10) {
            fraction /= 10;
            places -= 1;
        }
        let whole = total.whole::<i128>()?.checked_mul(10_i128.pow(places))?;
        Self::try_from_i128_with_scale(whole.checked_add_unsigned(fraction)?, places).ok()
    }
}
