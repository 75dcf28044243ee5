package strawspg

// Schema is SQL for PostgreSQL 12 or later. It is one statement, and may be run any number
// of times, also by several processes at once and beside open transactions. It makes
// these in the first schema of the search path:
//
//	straws_delete(namespace text, variadic keys text[])
//	straws_delete_tag(namespace text, variadic tags text[])
//	straws_outbox         the table that those two write to; their callers need INSERT on it
//	straws_outbox_status  a view of how many rows wait in each namespace, and for how long
//
// The functions fail for a key or tag that is NULL or over 16 KiB, and for a namespace
// that is NULL or over 1 KiB. For an array that is NULL, as array_agg gives for no rows,
// they do nothing.
const Schema string = `do $schema$
declare
	operation text;
	noun text;
begin
	perform pg_advisory_xact_lock(126943972390771); -- "straws" in ASCII

	create table if not exists straws_outbox (
		namespace text not null,
		is_tag boolean not null,
		name text not null check (octet_length(name) <= 16384),
		is_repeat boolean not null default false, -- Redis has taken it once
		failed boolean not null default false,    -- Redis did not take it at the latest try
		waits_since timestamptz not null default clock_timestamp(),
		due_at timestamptz not null default clock_timestamp(),
		id bigint generated always as identity,
		primary key (namespace, failed, due_at, id)
	) with (vacuum_truncate = false); -- which would lock writers out

	-- To replace the view would wait for any transaction that has read it.
	if to_regclass(format('%I.straws_outbox_status', current_schema())) is null then
		create view straws_outbox_status as
			select namespace,
				count(*) filter (where due) as waiting,
				coalesce(clock_timestamp() - min(waits_since) filter (where due), '0') as oldest,
				count(*) filter (where failed) as failed,
				count(*) filter (where not due) as repeats
			from (select *, due_at <= clock_timestamp() as due from straws_outbox) as outbox
			group by namespace;
	end if;

	for operation, noun in values ('straws_delete', 'key'), ('straws_delete_tag', 'tag') loop
		-- The table is named in full, so that a caller may have any search path.
		execute format($function$
			create or replace function %1$I.%2$s(namespace text, variadic %3$ss text[]) returns void
			language plpgsql as $body$
			declare
				item text;
			begin
				if namespace is null or octet_length(namespace) > 1024 then
					raise invalid_parameter_value using message = '%2$s: the namespace is NULL, or longer than 1024 bytes';
				end if;
				foreach item in array coalesce(%3$ss, '{}') loop
					if item is null then
						raise null_value_not_allowed using message = '%2$s: a %3$s is NULL', hint = 'Text that is joined to a NULL is NULL.';
					elsif octet_length(convert_to(item, 'UTF8')) > 16384 then
						raise invalid_parameter_value using message = '%2$s: a %3$s is longer than 16384 bytes';
					end if;
				end loop;
				insert into %1$I.straws_outbox (namespace, is_tag, name) select namespace, %4$L, unnest(%3$ss);
			end
			$body$
		$function$, current_schema(), operation, noun, noun = 'tag');
	end loop;
end
$schema$;
`

// maxNamespaceBytes is the limit in Schema, which leaves a namespace room in the index.
const maxNamespaceBytes = 1024
