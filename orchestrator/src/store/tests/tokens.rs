use super::*;

on_both_databases! {
    async fn an_admin_token_is_made_only_while_there_is_none(bench) {
        let made = bench.store.ensure_admin_token(None, at(0)).await.unwrap().unwrap();
        assert_eq!(bench.store.token(&hash(made.expose())).await.unwrap(), Some((Role::Admin, "admin".into())));
        assert_eq!(bench.store.ensure_admin_token(None, at(0)).await.unwrap(), None);

        let listed = bench.store.tokens(uuid::Uuid::max().into(), 10).await.unwrap();
        assert!(bench.store.revoke_token(listed[0].id, at(1)).await.unwrap());
        assert_eq!(bench.store.token(&hash(made.expose())).await.unwrap(), None);
        assert!(bench.store.ensure_admin_token(None, at(2)).await.unwrap().is_some());
    }

    async fn a_newly_configured_token_replaces_the_old_and_a_revoked_one_stays_revoked(bench) {
        let configure = async |token| bench.store.ensure_admin_token(Some(&Secret::new(token)), at(0)).await.unwrap();
        let role = async |token| bench.store.token(&hash(token)).await.unwrap().map(|(role, _)| role);
        for token in ["old", "new", "new"] {
            assert_eq!(configure(token).await, None);
        }
        assert_eq!((role("old").await, role("new").await), (None, Some(Role::Admin)));

        let listed = bench.store.tokens(uuid::Uuid::max().into(), 10).await.unwrap();
        bench.store.revoke_token(listed[0].id, at(1)).await.unwrap();
        assert!(configure("new").await.is_some());
        assert_eq!(role("new").await, None);
    }
}
