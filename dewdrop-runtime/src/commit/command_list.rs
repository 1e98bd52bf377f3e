//! Lists of commands, for the testkit.

use super::command::Command;

type Listed = Vec<(String, Vec<u8>)>;

/// A command, `()`, or a tuple, array or `Vec` of these.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a command or a list of commands")]
pub trait IntoCommands {
    #[doc(hidden)]
    fn add_to(self, list: &mut Listed) -> serde_json::Result<()>;
}

impl<C: Command> IntoCommands for C {
    fn add_to(self, list: &mut Listed) -> serde_json::Result<()> {
        list.push((C::NAME.to_owned(), serde_json::to_vec(&self)?));
        Ok(())
    }
}

macro_rules! collection {
    ($collection:ty $(, $length:ident)?) => {
        impl<C: IntoCommands $(, const $length: usize)?> IntoCommands for $collection {
            fn add_to(self, list: &mut Listed) -> serde_json::Result<()> {
                self.into_iter().try_for_each(|command| command.add_to(list))
            }
        }
    };
}

collection!(Vec<C>);
collection!([C; N], N);

macro_rules! tuples {
    () => {
        impl IntoCommands for () {
            fn add_to(self, _: &mut Listed) -> serde_json::Result<()> {
                Ok(())
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<$first: IntoCommands, $($rest: IntoCommands),*> IntoCommands for ($first, $($rest),*) {
            #[expect(non_snake_case, reason = "each value takes the name of its type")]
            fn add_to(self, list: &mut Listed) -> serde_json::Result<()> {
                let ($first, $($rest),*) = self;
                $first.add_to(list)?;
                ($($rest,)*).add_to(list)
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L);
