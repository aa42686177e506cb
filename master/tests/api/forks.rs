//! A master that was honest when a device first saw it, and now withholds entries or takes names.

use wavry_client::Distrust;

use crate::circle::*;
use crate::world::*;

#[tokio::test]
async fn a_master_cannot_pose_as_ones_own_host_named_with_ones_username() {
    let world = World::new().await;
    let (_relay, [laptop]) = (world.relay().await, world.circle("ada", ["laptop"]).await);
    world.install("eve", "eve").await;
    let mut impostor = world.link.socket("/v1/ws", &world.access_token("eve")).await.unwrap();
    claim(&mut impostor, "desk").await.unwrap();
    let users = [world.id_of("eve").await, world.id_of("ada").await];
    world.rewrite("INSERT INTO shares VALUES ($1, 'desk', $2, 0)", &[&users[0], &users[1]]).await;
    for (id, name) in [(&users[1], "gone"), (&users[0], "ada")] {
        let rename = "UPDATE users SET username = $2, username_key = $2 WHERE id = $1";
        world.rewrite(rename, &[id, name]).await;
    }
    let (asked, ()) = tokio::join!(ask(&laptop, "Ada/desk"), consent(&mut impostor));
    assert_eq!(distrust(asked), Distrust::UnknownKey);
    assert_eq!(laptop.pinned_ring_of("ada").await.unwrap(), None);
}

#[tokio::test]
async fn a_device_removed_on_the_host_stays_out_though_its_approval_was_withheld() {
    let world = World::new().await;
    let (_relay, [desk, laptop]) =
        (world.relay().await, world.circle("ada", ["desk", "laptop"]).await);
    let (mut host, before) = (Doorman::start(&desk, "desk").await, world.stored("ada").await);
    let lost = world.install("ada", "lost").await;
    laptop.approve_device(lost.device().id()).await.unwrap();
    let whole = world.stored("ada").await;

    world.serve("ada", &before).await;
    desk.remove_device(lost.device().id()).await.unwrap();
    world.install("ada", "lost").await;
    world.serve("ada", &whole).await;
    world.rewrite("UPDATE devices SET approved = 1", &[]).await;
    std::fs::remove_file(world.home("lost").path().join("trust.json")).unwrap();
    let lost = wavry_client::Client::open(world.home("lost")).unwrap();
    assert_eq!(knock(&lost, "desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::Rewritten(None));
}

#[tokio::test]
async fn a_share_withdrawn_on_the_host_stays_so_though_its_giving_was_withheld() {
    let world = World::new().await;
    let (_relay, [desk, laptop]) =
        (world.relay().await, world.circle("ada", ["desk", "laptop"]).await);
    let (mut host, before) = (Doorman::start(&desk, "desk").await, world.stored("ada").await);
    let bob = world.install("bob", "bob").await;
    laptop.share("desk", "bob").await.unwrap();
    let whole = world.stored("ada").await;

    world.serve("ada", &before).await;
    desk.withdraw_share("desk", "bob").await.unwrap();
    world.serve("ada", &whole).await;
    let users = [world.id_of("ada").await, world.id_of("bob").await];
    world.rewrite("INSERT INTO shares VALUES ($1, 'desk', $2, 0)", &[&users[0], &users[1]]).await;
    assert_eq!(knock(&bob, "ada/desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::Rewritten(None));
}

#[tokio::test]
async fn a_mark_rules_out_a_fork_that_the_id_does_not() {
    let world = World::new().await;
    let (_relay, [desk]) = (world.relay().await, world.circle("ada", ["desk"]).await);
    let _host = Doorman::start(&desk, "desk").await;
    let [bob, stolen] = world.circle("bob", ["bob", "stolen"]).await;
    let (old, old_mark) = (world.stored("bob").await, stolen.devices().await.unwrap().mark);
    bob.remove_device(stolen.device().id()).await.unwrap();
    let (honest, mark) = (world.stored("bob").await, bob.devices().await.unwrap().mark);

    world.serve("bob", &old).await;
    let new = world.install("bob", "new").await;
    assert_eq!(distrust(new.accept_mark(mark).await), Distrust::UnexpectedRing);
    assert_eq!(distrust(desk.share_with_mark("desk", "bob", mark).await), Distrust::UnexpectedRing);
    desk.share_with_ring("desk", "bob", mark.ring_id).await.unwrap();
    assert_eq!(desk.guest_marks().await.unwrap()["bob"], old_mark);
    assert_eq!(distrust(desk.accept_mark_of("bob", mark).await), Distrust::UnexpectedRing);

    world.serve("bob", &honest).await;
    new.accept_mark(old_mark).await.unwrap();
    desk.share_with_mark("desk", "bob", mark).await.unwrap();
    assert_eq!(desk.guest_marks().await.unwrap()["bob"], mark);

    // Once Bob has connected, his ring is followed, and an old mark takes nothing back.
    assert_eq!(knock(&bob, "ada/desk").await, ADMITTED);
    desk.share_with_mark("desk", "bob", old_mark).await.unwrap();
    let latest = bob.devices().await.unwrap().mark;
    assert_eq!(desk.pinned_mark_of("bob").await.unwrap(), Some(latest));
    world.serve("bob", &old).await;
    let rewritten = Distrust::Rewritten(Some("bob".into()));
    assert_eq!(distrust(desk.share_with_mark("desk", "bob", old_mark).await), rewritten);
}

#[tokio::test]
async fn a_mark_checked_on_one_device_holds_the_host_too() {
    let world = World::new().await;
    let (_relay, [desk, laptop]) =
        (world.relay().await, world.circle("ada", ["desk", "laptop"]).await);
    let mut host = Doorman::start(&desk, "desk").await;
    let [bob, stolen] = world.circle("bob", ["bob", "stolen"]).await;
    laptop.share("desk", "bob").await.unwrap();
    assert_eq!(knock(&stolen, "ada/desk").await, ADMITTED);
    let (old, spare) = (world.stored("bob").await, world.install("bob", "spare").await);
    bob.approve_device(spare.device().id()).await.unwrap();

    laptop.guest_marks().await.unwrap();
    laptop.share_with_mark("desk", "bob", bob.devices().await.unwrap().mark).await.unwrap();
    world.serve("bob", &old).await;
    assert_eq!(knock(&stolen, "ada/desk").await, "host_distrusts");
    assert_eq!(host.reason().await, Distrust::Rewritten(Some("bob".into())));
}

#[tokio::test]
async fn checking_ones_own_mark_gives_up_nothing_even_if_the_master_has_no_ring() {
    let world = World::new().await;
    let (_relay, [desk]) = (world.relay().await, world.circle("ada", ["desk"]).await);
    let (_host, bob) = (Doorman::start(&desk, "desk").await, world.install("bob", "bob").await);
    desk.share("desk", "bob").await.unwrap();
    assert_eq!(knock(&bob, "ada/desk").await, ADMITTED);
    let (own, bobs) = (desk.devices().await.unwrap().mark, bob.devices().await.unwrap().mark);

    desk.accept_mark(own).await.unwrap();
    world.rewrite("DELETE FROM rings", &[]).await;
    assert_eq!(distrust(desk.accept_mark(own).await), Distrust::UnexpectedRing);
    assert_eq!(desk.pinned_mark_of("bob").await.unwrap(), Some(bobs));
}

#[tokio::test]
async fn a_username_is_learnt_afresh_for_a_new_account_at_the_same_address() {
    let world = World::new().await;
    let (_relay, _) = (world.relay().await, world.install("ada", "laptop").await);
    world.rewrite("DELETE FROM users", &[]).await;
    let desk = world.install("ada", "desk").await;
    world.rewrite("UPDATE users SET username = 'new', username_key = 'new'", &[]).await;
    let (_host, laptop) =
        (Doorman::start(&desk, "desk").await, world.install("ada", "laptop").await);
    laptop.accept_mark(desk.devices().await.unwrap().mark).await.unwrap();
    desk.approve_device(laptop.device().id()).await.unwrap();
    assert_eq!(knock(&laptop, "new/desk").await, ADMITTED);
}
