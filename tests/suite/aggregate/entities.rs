//! Entities in each kind of member.

use std::collections::{BTreeMap, HashMap};

use dewdrop::prelude::*;

use crate::support::{Backend, assert_mentions};

on_every_store!(messages_reach_the_entity_with_their_key);

/// A shop whose `Item`s are kept in `$members`, and put there by `$add`.
macro_rules! shop {
    ($module:ident, $members:ty, $add:expr) => {
        mod $module {
            use super::*;

            #[command]
            pub struct Stock(#[aggregate_id] pub u8, pub String);

            #[command]
            pub struct Sell {
                #[aggregate_id]
                pub shop: u8,
                pub sku: String,
            }

            #[event]
            pub struct Stocked {
                pub sku: String,
            }

            #[event]
            pub struct Sold {
                pub sku: Option<String>,
            }

            #[event]
            pub struct SoldOut {
                pub sku: String,
            }

            #[aggregate(snapshot_every = 2)]
            #[derive(Default)]
            pub struct Shop {
                #[aggregate_id]
                id: u8,
                #[entity_member(routing_key = sku)]
                items: $members,
            }

            #[aggregate]
            impl Shop {
                #[command_handler]
                fn stock(&self, command: &Stock) -> (Stocked, Sold) {
                    (Stocked { sku: command.1.clone() }, Sold { sku: None })
                }

                #[event_handler(priority = 9)]
                fn stocked(&mut self, event: &Stocked) {
                    let add: fn(&mut $members, Item) = $add;
                    add(&mut self.items, Item { code: event.sku.clone(), left: 0 });
                }
            }

            #[entity]
            pub struct Item {
                #[entity_id]
                code: String,
                left: u8,
            }

            #[entity(of = Shop)]
            impl Item {
                #[command_handler]
                async fn sell(
                    &self,
                    _: &Sell,
                    _: &CommandContext,
                ) -> Reply<u8, (Sold, Option<SoldOut>)> {
                    let sku = self.code.clone();
                    Reply::new(
                        self.left - 1,
                        (
                            Sold { sku: Some(sku.clone()) },
                            (self.left == 1).then_some(SoldOut { sku }),
                        ),
                    )
                }

                #[event_handler]
                fn stocked(&mut self, _: &Stocked) {
                    self.left = 2;
                }

                #[event_handler]
                fn sold(&mut self, _: &Sold) {
                    self.left -= 1;
                }

                #[event_handler(remove)]
                fn sold_out(&mut self, _: &SoldOut) {}
            }

            pub async fn check(backend: &Backend, id: u8) {
                let start = || backend.start(concat!("aggregate::entities::", stringify!($module)));
                let sell = |app: &Dewdrop, sku: &str| {
                    app.execute_command(Sell { shop: id, sku: sku.into() })
                };
                let app = start().await;
                for sku in ["pen", "ink"] {
                    app.execute_command(Stock(id, sku.into())).await.unwrap();
                }
                assert_eq!(*sell(&app, "ink").await.unwrap().reply(), 1);
                app.shutdown().await.unwrap();
                let app = start().await;
                assert_eq!(*sell(&app, "ink").await.unwrap().reply(), 0);
                for sku in ["ink", "nib"] {
                    let missing = sell(&app, sku).await.unwrap_err();
                    assert!(matches!(missing, CommandError::NotFound { entity: Some(_), .. }));
                    assert_mentions(missing, &["Shop-", "Item", sku]);
                }
                assert_eq!(
                    sell(&app, "pen").await.ok().map(Committed::into_reply),
                    (stringify!($module) != "optional").then_some(1)
                );
            }
        }
    };
}

shop!(listed, Vec<Item>, Vec::push);
shop!(optional, Option<Item>, |slot, item| *slot = Some(item));
shop!(hashed, HashMap<String, Item>, |map, item| drop(map.insert(item.code.clone(), item)));
shop!(sorted, BTreeMap<String, Item>, |map, item| drop(map.insert(item.code.clone(), item)));

async fn messages_reach_the_entity_with_their_key(backend: Backend) {
    listed::check(&backend, 1).await;
    optional::check(&backend, 2).await;
    hashed::check(&backend, 3).await;
    sorted::check(&backend, 4).await;
}
