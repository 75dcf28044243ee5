create table if not exists example_product (
	id int primary key,
	name text not null,
	price int not null
);

insert into example_product values (1, 'straw hat', 1999), (2, 'straw basket', 2499) on conflict do nothing;

-- Whoever changes a product invalidates its key, and the lists. An insert does too, since
-- the cache remembers that a product was not found.
create or replace function example_product_changed() returns trigger language plpgsql as $$
begin
	perform straws_delete('example', 'product:' || coalesce(old.id, new.id), 'product:' || coalesce(new.id, old.id));
	perform straws_delete_tag('example', 'lists');
	return null;
end
$$;

drop trigger if exists changed on example_product;
create trigger changed after insert or update or delete on example_product
	for each row execute function example_product_changed();
